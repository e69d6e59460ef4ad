"""The client alone, on the state of a full 1 TiB volume and of one of 256 MiB."""

import contextlib

from bench.children import child
from bench.context import Bench
from bench.race import Runner, race
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil_protocol.support.human import format_size

TARGETS = {
    "cpu": Target("the client alone: CPU time per access, 2^28 blocks against 2^16", "≤ 2 x"),
    "memory": Target("the client alone: peak memory at 2^28 blocks", "< 512 MiB"),
}


async def run(bench: Bench) -> Result:
    sizes, lap = bench.pick(((2**16, 2**28), 2**15), ((2**8, 2**11), 64))
    runners = {}
    with contextlib.ExitStack() as stack:
        for blocks in sizes:
            request = {"folder": str(bench.work / f"alone-{blocks}"), "blocks": blocks}
            with child("bench.made_up_state") as make:
                make(request)
            ask = stack.enter_context(child("bench.cloudless"))
            runners[format_size(blocks * BLOCK_BYTES)] = (Runner(ask, made=ask(request)), lap)
        figures = race(runners, bench.pick(4, 1))
    rows = [
        [
            name,
            f"{x['client_us']:,.0f} µs",
            format_size(x["peak_bytes"]),
            format_size(x["disk_bytes"]),
            f"{x['open_seconds']:.1f} s",
        ]
        for name, x in figures.items()
    ]
    small, large = figures.values()
    ratio = large["client_us"] / small["client_us"]
    return Result(
        figures,
        [Table(["", "CPU per access", "peak memory", "the folder", "open"], rows)],
        {
            "cpu": Verdict(f"{ratio:.2f} x", ratio <= 2),
            "memory": Verdict(format_size(large["peak_bytes"]), large["peak_bytes"] < 2**29),
        },
    )
