"""One volume on disks, and then on buckets with delays and a tenth of their bytes cached."""

from collections import Counter
from pathlib import Path

from bench.children import CHECKOUT
from bench.context import Bench
from bench.delayed_bucket import requests
from bench.deployment import Deployment
from bench.results import Result, Table, Target, Verdict
from bench.workload import sustain
from twinveil import Prices

TARGETS = {
    "cold": Target(
        "accesses/s, 2^16 blocks, buckets with delays and a tenth cached", "≥ 0.5 x on disks"
    )
}


def _folders(deployment: Deployment) -> list[Path]:
    return [agent.store for agent in deployment.agents if isinstance(agent.store, Path)]


def _requests(deployment: Deployment) -> Counter[str]:
    return sum(map(requests, _folders(deployment)), Counter())


def _put_behind_delays(deployment: Deployment) -> None:
    """A cache's size is a tenth of the levels. Mirrors, which no access reads, do not count."""
    for agent, folder in zip(deployment.agents, _folders(deployment), strict=True):
        level_bytes = sum(x.stat().st_size for x in folder.glob("data/*/*/levels/*"))
        agent.module = "bench.delayed_bucket"
        agent.env["TWINVEIL_AGENT_CACHE_SIZE"] = str(level_bytes // 10)
        agent.env["PYTHONPATH"] = f"{CHECKOUT}:{agent.env.get('PYTHONPATH', '')}".rstrip(":")
        agent.restart(wipe_cache=True)


async def run(bench: Bench) -> Result:
    spec, count = bench.spec(16), bench.pick(2**14, 2**8)
    async with bench.deployed(spec) as deployment:
        async with deployment.direct() as volume:
            await sustain(volume, count // 4)
            on_disks = count / await sustain(volume, count)
        _put_behind_delays(deployment)
        async with deployment.direct() as volume:
            await sustain(volume, count // 4)  # fills the caches
            before = _requests(deployment)
            on_buckets = count / await sustain(volume, count)
            made = _requests(deployment) - before
    each, prices = {kind: made[kind] / count for kind in ("GET", "PUT", "DELETE")}, Prices()
    # A listing costs as much as a PUT, and a DELETE nothing.
    dollars = (made["GET"] * prices.gets + (made["PUT"] + made["LIST"]) * prices.puts) / count / 1e6
    ratio = on_buckets / on_disks
    header = [str(spec), "accesses/s", *(f"{x}s per access" for x in each), "dollars per access"]
    rows = [
        ["disks", f"{on_disks:,.0f}", "", "", "", ""],
        ["buckets", f"{on_buckets:,.0f}", *(f"{x:.3f}" for x in each.values()), f"{dollars:.8f}"],
    ]
    return Result(
        {
            "per_second": {"disks": on_disks, "buckets": on_buckets},
            "requests_per_access": each,
            "dollars_per_access": dollars,
        },
        [Table(header, rows)],
        {
            "cold": Verdict(
                f"{on_buckets:,.0f}, which is {ratio:.2f} x {on_disks:,.0f}", ratio >= 0.5
            )
        },
    )
