"""A cluster volume of four shards against one of one, each shard behind a slow link of its own."""

from bench.context import Bench
from bench.network import Link
from bench.results import Result, Table, Target, Verdict
from bench.sharded import in_batches, sharded
from bench.workload import BLOCK_BYTES

TARGETS = {
    "speed-up": Target("4 shards, each behind its own link, against one", "≥ 3 x"),
    "padding": Target("Padding of a batch of 8,192 over 4 shards", "≤ 20%"),
}
_MBIT = 6  # so low that four shards are slower than the two cores that they share


async def run(bench: Bench) -> Result:
    batch, mbit, points = bench.pick(8192, 64), bench.pick(_MBIT, 100), []
    for shards in (1, 4):
        async with (
            sharded(bench.work, shards, bench.spec(14).blocks, BLOCK_BYTES) as deployment,
            deployment.opened(Link(mbit=mbit)) as volume,
        ):
            before = volume.stats().shard_accesses
            seconds, _ = await in_batches(volume, batch, 1)
            padding = (volume.stats().shard_accesses - before) / batch - 1
        points.append({"shards": shards, "per_second": batch / seconds, "padding": padding})
    one, four = points
    rows = [
        [
            str(x["shards"]),
            f"{mbit} Mbit/s",
            f"{x['per_second']:,.0f}",
            f"{x['per_second'] / one['per_second']:.2f} x",
            f"{x['padding']:.1%}",
        ]
        for x in points
    ]
    speed_up = four["per_second"] / one["per_second"]
    return Result(
        {"mbit": mbit, "batch": batch, "points": points},
        [Table(["shards", "link of each", "accesses/s", "speed-up", "padding"], rows)],
        {
            "speed-up": Verdict(f"{speed_up:.2f} x", speed_up >= 3),
            "padding": Verdict(f"{four['padding']:.1%}", four["padding"] <= 0.2),
        },
    )
