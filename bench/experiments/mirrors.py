"""What mirrors cost, against a volume without them, and what rebuilding a lost cloud moves."""

import shutil
import time
from dataclasses import replace

from bench.context import Bench
from bench.deployment import Deployment, lasting_agents
from bench.network import Link
from bench.results import Result, Table, Target, Verdict
from bench.turns import ratio
from bench.workload import BLOCK_BYTES, PASSPHRASE, sustain
from twinveil import AsyncVolume
from twinveil_protocol.support.human import format_size

TARGETS = {
    "links": Target("what mirrors add to the client's link; to that between the clouds", "≤ 0.5%"),
    "throughput": Target("accesses/s with mirrors, against without, 2^14 blocks", "≥ 80%"),
    "rebuild": Target(
        "what the client receives while a lost cloud is rebuilt", "only hashes: ≤ 0.1% of the data"
    ),
}


async def _traffic(deployment: Deployment, accesses: int) -> dict[str, float]:
    """How many slots the merges move varies from run to run, so that link is set against them."""
    async with deployment.behind(Link(hop_ms=0)) as (volume, network):
        before, slots_before = network.counts(), volume.stats().bytes_between_clouds
        await sustain(volume, accesses)
        moved, slots = network.counts().since(before), volume.stats().bytes_between_clouds
        return {
            "client": (moved.up + moved.down) / accesses / BLOCK_BYTES,
            "between": moved.between / (slots - slots_before),
            "stored_bytes": volume.status().stored_bytes,
        }


async def _rebuild(deployment: Deployment) -> dict[str, float]:
    """It uses the volume up."""
    root, lost = deployment.folder.parent, deployment.agents[0]
    (root / "ready").unlink()
    lost.kill()
    shutil.rmtree(lost.folder / "store")
    with lasting_agents(root / "heir", [None])[0] as heir:
        invite = heir.invite()
        async with AsyncVolume.open(
            deployment.folder, passphrase=PASSPHRASE, connect=False
        ) as volume:
            started = time.perf_counter()
            await volume.add_agent(invite, replaces=lost.listen)
            seconds, stats = time.perf_counter() - started, volume.stats()
            await sustain(volume, 256)  # which checks what it reads
    return {
        "seconds": seconds,
        "received": stats.bytes_received,
        "sent": stats.bytes_sent,
        "between": stats.bytes_between_clouds,
    }


async def run(bench: Bench) -> Result:
    spec, turns, turn_accesses = bench.spec(14), bench.pick(6, 2), bench.pick(4096, 128)
    async with bench.deployed(replace(spec, mirror=False)) as plain, bench.deployed(spec) as both:
        off, on = [await _traffic(x, spec.period // 2) for x in (plain, both)]
        seconds: tuple[list[float], list[float]] = [], []
        async with plain.direct() as without, both.direct() as mirrored:
            for turn in range(turns):
                for side in (turn % 2, 1 - turn % 2):
                    seconds[side].append(await sustain((without, mirrored)[side], turn_accesses))
        rebuilt = await _rebuild(both)
    share = ratio(*seconds)
    added = [on[link] / off[link] - 1 for link in ("client", "between")]
    rows = [
        [
            name,
            f"{x['client']:.3f} B",
            f"{x['between']:.4f} x",
            format_size(x["stored_bytes"]),
            f"{turns * turn_accesses / sum(times):,.0f}",
        ]
        for name, x, times in (("without", off, seconds[0]), ("with mirrors", on, seconds[1]))
    ]
    header = [str(spec), "client", "between the clouds, of the slots", "stored", "accesses/s"]
    sizes = [format_size(rebuilt[key]) for key in ("between", "received", "sent")]
    return Result(
        {"without": off, "with": on, "seconds": seconds, "rebuild": rebuilt},
        [
            Table(header, rows),
            Table(
                ["rebuilding a cloud", "between the clouds", "to the client", "from the client"],
                [[f"{rebuilt['seconds']:.1f} s", *sizes]],
            ),
        ],
        {
            "links": Verdict("; ".join(f"{x:+.2%}" for x in added), max(added) <= 0.005),
            "throughput": Verdict(str(share), share.value >= 0.8),
            "rebuild": Verdict(
                f"{sizes[1]} for {sizes[0]}", rebuilt["received"] <= rebuilt["between"] / 1000
            ),
        },
    )
