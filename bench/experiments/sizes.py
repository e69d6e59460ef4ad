"""Traffic, time, disk and memory against the size of the volume."""

from dataclasses import asdict
from typing import Any

from matplotlib.figure import Figure

from bench.charts import panels
from bench.context import Bench
from bench.deployment import Spec
from bench.results import Result, Table
from bench.workload import BLOCK_BYTES
from twinveil_protocol.support.human import format_size


async def measure(bench: Bench, spec: Spec) -> dict[str, Any]:
    usage, costs = await bench.usage(spec), await bench.costs(spec)
    return {"blocks": spec.blocks, "client": costs.client, **asdict(usage), **asdict(costs)}


def table(points: list[dict[str, Any]]) -> Table:
    columns = [
        {
            "": format_size(x["blocks"] * BLOCK_BYTES),
            "client traffic": f"{x['client']:.3f} B",
            "between the clouds": f"{x['between']:.2f} B",
            "time per access": f"{1e6 / x['per_second']:,.0f} µs",
            "cloud storage": f"{x['stored_bytes'] / x['blocks'] / BLOCK_BYTES:.2f} x",
            "client disk": format_size(x["client_disk_bytes"]),
            "the same without the stash": f"{x['state_bytes'] / x['blocks']:.1f} bytes a block",
            "client's peak memory": f"{x['client_peak_bytes'] / 1e6:.0f} MB",
            "an agent's peak memory": f"{x['agent_peak_bytes'] / 1e6:.0f} MB",
            "open": f"{x['open_seconds'] * 1000:,.0f} ms",
            "close": f"{x['close_seconds'] * 1000:,.0f} ms",
        }
        for x in points
    ]
    header, *rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return Table(header, rows)


async def run(bench: Bench) -> Result:
    points = [await measure(bench, bench.spec(power)) for power in (14, 16, 18)]
    return Result({"points": points}, [table(points)])


def plot(figures: dict[str, Any]) -> Figure:
    points = figures["sizes"]["points"]
    sizes = [format_size(x["blocks"] * BLOCK_BYTES) for x in points]
    figure, (traffic, time, opening) = panels(
        "Cost against volume size",
        ("", "block sizes per access"),
        ("", "µs per access"),
        ("", "ms"),
    )
    traffic.plot(sizes, [x["client"] for x in points], "o-", label="client")
    traffic.plot(sizes, [x["between"] for x in points], "o-", label="between the clouds")
    time.plot(sizes, [1e6 / x["per_second"] for x in points], "o-", label="sustained")
    for step in ("open", "close"):
        opening.plot(sizes, [x[f"{step}_seconds"] * 1000 for x in points], "o-", label=step)
    for axes in (traffic, time, opening):
        axes.set_ylim(0, axes.get_ylim()[1] * 1.1)
        axes.legend(frameon=False)
    return figure
