"""`twinveil plan` against measured volumes."""

from bench.context import Bench
from bench.costs import Costs
from bench.deployment import Spec
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil import estimate_volume
from twinveil_protocol.support.human import format_size

TARGETS = {"plan": Target("`twinveil plan` against measured runs", "within 5%")}


def compare(spec: Spec, costs: Costs) -> dict[str, tuple[float, float]]:
    """Bytes as planned and as measured. Traffic is for each access."""
    plan = estimate_volume(spec.size_bytes, BLOCK_BYTES, clouds=spec.clouds, tuning=spec.tuning)
    return {
        "client traffic": (plan.bytes_sent + plan.bytes_received, costs.client * BLOCK_BYTES),
        "between the clouds": (plan.bytes_between_clouds, costs.between * BLOCK_BYTES),
        "cloud storage": (plan.stored_bytes, costs.stored_bytes),
        "biggest merge": (plan.biggest_merge_bytes, costs.biggest_level_bytes),
        "client disk": (plan.client_disk_bytes, costs.client_disk_bytes),
    }


async def run(bench: Bench) -> Result:
    specs = [bench.spec(power) for power in (14, 16, 18)]
    specs += [bench.spec(16, tuning="frugal"), bench.spec(16, clouds=1)]
    figures = {str(spec): compare(spec, await bench.costs(spec)) for spec in specs}
    rows, worst = [], 0.0
    for name, pairs in figures.items():
        cells = []
        for planned, measured in pairs.values():
            error = (planned - measured) / max(1, measured)
            cells.append(f"{format_size(planned)} ({error:+.1%})" if planned or measured else "")
            worst = max(worst, abs(error))
        rows.append([name, *cells])
    return Result(
        figures,
        [Table(["planned (error)", *pairs], rows)],
        {"plan": Verdict(f"{worst:.1%} at worst", worst <= 0.05)},
    )
