"""The client alone, on the state of full volumes of 256 MiB, 4 GiB and 1 TiB."""

import contextlib
import json
from pathlib import Path

from bench.children import child
from bench.context import Bench
from bench.costs import stash_bytes
from bench.race import Runner, race
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil_protocol.support.human import format_size

TARGETS = {
    "cpu": Target("the client alone: CPU time per access, 2^28 blocks against 2^16", "≤ 2 x"),
    "memory": Target("the client alone: peak memory at 2^28 blocks", "< 512 MiB"),
    "state": Target("client state on disk, stash aside, 4 GiB", "≤ 24 bytes per block"),
}


def _sizes(folder: Path, blocks: int) -> dict[str, float]:
    """As it was made: a run leaves a log and free pages, which a later one must not count."""
    if not (noted := folder / "sizes.json").exists():
        disk = sum(path.stat().st_size for path in folder.iterdir())
        state = (disk - stash_bytes(folder)) / blocks
        noted.write_text(json.dumps({"disk_bytes": disk, "state_bytes": state}))
    return dict(json.loads(noted.read_text()))


async def run(bench: Bench) -> Result:
    sizes, lap = bench.pick(((2**16, 2**20, 2**28), 2**14), ((2**8, 2**9, 2**11), 64))
    runners = {}
    with contextlib.ExitStack() as stack:
        for blocks in sizes:
            folder = bench.work / f"alone-{blocks}"
            request = {"folder": str(folder), "blocks": blocks}
            with child("bench.made_up_state") as make:
                make(request)
            made = _sizes(folder, blocks)
            ask = stack.enter_context(child("bench.cloudless"))
            runners[format_size(blocks * BLOCK_BYTES)] = (
                Runner(ask, made=made | ask(request)),
                lap,
            )
        figures = race(runners, bench.pick(4, 1))
    rows = [
        [
            name,
            f"{x['client_us']:,.0f} µs",
            format_size(x["peak_bytes"]),
            format_size(x["disk_bytes"]),
            f"{x['state_bytes']:.1f} bytes a block",
            f"{x['open_seconds']:.1f} s",
        ]
        for name, x in figures.items()
    ]
    small, middle, large = figures.values()
    ratio = large["client_us"] / small["client_us"]
    return Result(
        figures,
        [
            Table(
                ["", "CPU per access", "peak memory", "the folder", "without the stash", "open"],
                rows,
            )
        ],
        {
            "cpu": Verdict(f"{ratio:.2f} x", ratio <= 2),
            "memory": Verdict(format_size(large["peak_bytes"]), large["peak_bytes"] < 2**29),
            "state": Verdict(f"{middle['state_bytes']:.1f} bytes", middle["state_bytes"] <= 24),
        },
    )
