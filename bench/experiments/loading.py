"""Bytes for each block of a full load, counted at the proxy."""

import os
import shutil

from bench.context import Bench
from bench.deployment import Deployment, Spec
from bench.network import Link
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES, PASSPHRASE
from tests.support.processes import AgentProcess, running
from twinveil import AsyncVolume

TARGETS = {
    "client": Target("client traffic per block loaded, 2^16 blocks", "≤ 1.1 B"),
    "between": Target("traffic between the clouds per block loaded", "≤ 2 B"),
}


async def _measure(bench: Bench, spec: Spec) -> dict[str, float]:
    shutil.rmtree(root := bench.work / "loading", ignore_errors=True)
    agents = [AgentProcess(root / f"agent-{cloud}") for cloud in range(spec.clouds)]
    with running(*agents):
        deployment, image = Deployment(spec, root / "client", agents), root / "image"
        with image.open("wb") as file:
            file.writelines(os.urandom(BLOCK_BYTES) for _ in range(spec.blocks))
        invites = [agent.invite() for agent in agents]
        async with AsyncVolume.create(
            deployment.folder, spec.size_bytes, BLOCK_BYTES, agents=invites, passphrase=PASSPHRASE
        ):
            pass
        async with deployment.behind(Link(hop_ms=0)) as (volume, network):
            before = network.counts()
            await volume.load(image)
            moved = network.counts().since(before)
            with image.open("rb") as file:
                for block in range(0, spec.blocks, spec.blocks // 64):
                    expected = os.pread(file.fileno(), BLOCK_BYTES, block * BLOCK_BYTES)
                    if await volume.read_block(block) != expected:
                        raise RuntimeError("a loaded block came back wrong")
    shutil.rmtree(root)
    client = moved.up + moved.down
    return {"client": client / spec.size_bytes, "between": moved.between / spec.size_bytes}


async def run(bench: Bench) -> Result:
    two, one = [await _measure(bench, bench.spec(16, clouds)) for clouds in (2, 1)]
    rows = [
        ["at the client", f"{two['client']:.3f}", f"{one['client']:.3f}"],
        ["between the clouds", f"{two['between']:.3f}", "-"],
    ]
    return Result(
        {"two clouds": two, "one cloud": one},
        [Table(["B per block", "two clouds", "one cloud"], rows)],
        {
            "client": Verdict(f"{two['client']:.3f} B", two["client"] <= 1.1),
            "between": Verdict(f"{two['between']:.2f} B", two["between"] <= 2),
        },
    )
