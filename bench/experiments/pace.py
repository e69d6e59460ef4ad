"""Whether a cloud could tell workloads apart with a clock, when the client's CPU sets the pace."""

import random
from collections.abc import Callable

from bench.context import Bench
from bench.results import Result, Table
from bench.turns import ratio
from bench.workload import contents, drive
from twinveil import Access

# From a random block, and the next block of a scan.
_WORKLOADS: dict[str, Callable[[int, int], Access]] = {
    "random reads": lambda drawn, _: Access(drawn),
    "random writes": lambda drawn, _: Access(drawn, contents(drawn)),
    "sequential reads": lambda _, scanned: Access(scanned),
    "sequential writes": lambda _, scanned: Access(scanned, contents(scanned)),
    "reads of one block": lambda *_: Access(0),
    "dummies": lambda *_: Access(None),
}


async def run(bench: Bench) -> Result:
    spec, rounds, count = bench.spec(16), bench.pick(40, 2), bench.pick(2048, 64)
    seconds: dict[str, list[float]] = {name: [] for name in _WORKLOADS}
    async with bench.deployed(spec) as deployment, deployment.direct() as volume:
        for _ in range(rounds):
            for name in random.sample(list(_WORKLOADS), len(_WORKLOADS)):
                first = random.randrange(spec.blocks - count)
                accesses = [
                    _WORKLOADS[name](random.randrange(spec.blocks), first + i) for i in range(count)
                ]
                # Unchecked, since checking would add work to the reads alone.
                seconds[name].append(await drive(volume, iter(accesses), volume.access))

    means = [sum(turns) / len(turns) for turns in zip(*seconds.values(), strict=True)]
    rows = [
        [name, f"{sum(x) / rounds / count * 1e6:,.0f} µs", str(ratio(x, means))]
        for name, x in seconds.items()
    ]
    table = Table(["workload", "time per access", "of the mean"], rows)
    return Result({"accesses": count, "seconds": seconds}, [table])
