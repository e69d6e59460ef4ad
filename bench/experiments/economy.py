"""The `economy` tuning: `twinveil plan` against a measured volume, and then at 100 GiB."""

from bench.context import Bench
from bench.experiments.plan import compare
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil import estimate_volume
from twinveil_protocol.support.human import format_size

TARGETS = {
    "economy": Target(
        "`economy` at 100 GiB, as planned: the client's traffic; that between the clouds",
        "≤ 2.12 B; ≤ 10 B",
    ),
    "checked": Target("`twinveil plan` for `economy` against a measured run", "within 5%"),
}


async def run(bench: Bench) -> Result:
    spec = bench.spec(15, tuning="economy")
    pairs = compare(spec, await bench.costs(spec))
    errors = {name: planned / measured - 1 for name, (planned, measured) in pairs.items()}
    rows = [[name, *map(format_size, pair), f"{errors[name]:+.1%}"] for name, pair in pairs.items()]
    worst = max(map(abs, errors.values()))
    large = estimate_volume(100 * 2**30, BLOCK_BYTES, tuning="economy")
    client = (large.bytes_sent + large.bytes_received) / BLOCK_BYTES
    between = large.bytes_between_clouds / BLOCK_BYTES
    return Result(
        {"measured": pairs, "client": client, "between": between},
        [Table([str(spec), "planned", "measured", "error"], rows)],
        {
            "economy": Verdict(
                f"{client:.3f} B; {between:.2f} B", client <= 2.12 and between <= 10
            ),
            "checked": Verdict(f"{worst:.1%} at worst", worst <= 0.05),
        },
    )
