"""A real volume of 2^24 blocks, loaded, reopened and used at random, beside one of 2^16."""

from bench.context import Bench
from bench.race import Entrant, entered, race
from bench.results import Result, Table, Target, Verdict
from twinveil_protocol.support.human import format_size

TARGETS = {
    "time": Target("time per access, 2^24 blocks of 1 KiB against 2^16", "≤ 2 x"),
    "memory": Target("the client's peak memory at 2^24 blocks, loading included", "< 512 MiB"),
}
_BLOCK_BYTES = 1024


async def run(bench: Bench) -> Result:
    small, huge = bench.pick((2**16, 2**24), (2**8, 2**10))
    lap = bench.pick(2**14, 64)
    with (
        entered(bench.work, Entrant(huge, _BLOCK_BYTES, load=True)) as ours,
        entered(bench.work, Entrant(small, _BLOCK_BYTES)) as baseline,
    ):
        figures = race({"small": (baseline, lap), "huge": (ours, lap)}, bench.pick(4, 1))
    rows = [
        [
            format_size(blocks * _BLOCK_BYTES),
            f"{1e6 / x['per_second']:,.0f} µs",
            f"{x['client_us']:,.0f} µs",
            f"{x['agents_us']:,.0f} µs",
            format_size(max(x["peak_bytes"], x["fill_peak_bytes"])),
            f"{x['open_seconds']:.1f} s",
        ]
        for blocks, x in zip((small, huge), figures.values(), strict=True)
    ]
    header = ["", "time per access", "client's CPU", "both agents' CPU", "client's memory", "open"]
    slowdown = figures["small"]["per_second"] / figures["huge"]["per_second"]
    peak = max(figures["huge"]["peak_bytes"], figures["huge"]["fill_peak_bytes"])
    return Result(
        figures,
        [Table(header, rows)],
        {
            "time": Verdict(f"{slowdown:.2f} x", slowdown <= 2),
            "memory": Verdict(format_size(peak), peak < 2**29),
        },
    )
