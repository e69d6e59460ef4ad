"""Whether resident memory stays flat under a long load."""

import numpy as np

from bench.context import Bench
from bench.results import Result, Table, Target, Verdict

TARGETS = {"flat": Target("resident memory over a soak", "flat: ≤ 5% up in the second half")}
_ROUNDS = 64  # an agent's memory varies by tens of MB between rounds, so a trend needs many


async def run(bench: Bench) -> Result:
    accesses = bench.pick(2**13, 64)
    usage = await bench.usage(bench.spec(16), accesses, _ROUNDS)
    # A row for each process. The first quarter is left out of the verdict, since caches fill then.
    quarters = np.median(np.array(usage.resident_bytes).T.reshape(-1, 4, _ROUNDS // 4), axis=2)
    growth = quarters[:, 3] / quarters[:, 1] - 1
    names = ["client", *(f"agent {i}" for i in range(len(quarters) - 1))]
    rows = [
        [name, *(f"{x / 1e6:.0f} MB" for x in row)]
        for name, row in zip(names, quarters, strict=True)
    ]
    measured = f"client {growth[0]:+.1%}; agents {growth[1:].max():+.1%}"
    return Result(
        {"accesses_per_round": accesses, "resident_bytes": usage.resident_bytes},
        [Table([f"quarter of {accesses * _ROUNDS:,} accesses", "1", "2", "3", "4"], rows)],
        {"flat": Verdict(measured, bool(growth.max() <= 0.05))},
    )
