"""What small batches cost a cluster volume, and the processor time of each of its parts.

`twinveil.cluster.sizing` plans with those times.
"""

from bench.children import cpu_seconds
from bench.context import Bench
from bench.results import Result, Table
from bench.sharded import Sharded, in_batches, sharded
from bench.workload import BLOCK_BYTES
from twinveil.cluster import AsyncClusterVolume
from twinveil_protocol.support.human import format_size

SHARDS, LARGE_BLOCK_BYTES = 4, 2**16


async def run(bench: Bench) -> Result:
    batches, times = [], []
    sizes = bench.pick({1: 60, 16: 20, 128: 8, 1024: 3, 8192: 1}, {1: 2, 64: 1})
    async with (
        sharded(bench.work, SHARDS, bench.spec(14).blocks, BLOCK_BYTES) as deployment,
        deployment.opened() as volume,
    ):
        times.append(await _times(deployment, volume, max(sizes), bench.pick(2, 1)))
        for size, count in sizes.items():
            before = volume.stats().shard_accesses
            seconds, _ = await in_batches(volume, size, count)
            price = (volume.stats().shard_accesses - before) / (size * count)
            batches.append({"size": size, "price": price, "seconds": seconds / count})
    if not bench.quick:
        async with (
            sharded(bench.work, SHARDS, 2**11, LARGE_BLOCK_BYTES) as deployment,
            deployment.opened() as volume,
        ):
            times.append(await _times(deployment, volume, 1024, 2))
    return Result({"batches": batches, "times": times}, [_by_batch(batches), _by_part(times)])


async def _times(
    deployment: Sharded, volume: AsyncClusterVolume, size: int, count: int
) -> dict[str, float]:
    """Seconds of processor time: the balancer's for each access, the others' for each request."""
    workers, agents = await deployment.worker_pids(), [x.pid for x in deployment.agents]

    def used() -> list[float]:
        stats = volume.stats()
        return [
            sum(map(cpu_seconds, workers)),
            sum(map(cpu_seconds, agents)) / len(agents),
            stats.shard_accesses,
            stats.bytes_between_clouds,
        ]

    before = used()
    _, balancer = await in_batches(volume, size, count)
    worker, agent, requests, between = (
        now - then for now, then in zip(used(), before, strict=True)
    )
    return {
        "block_bytes": volume.block_size,
        "balancer": balancer / (size * count),
        "shard": worker / requests,
        "agent": agent / requests,
        "between": between / requests / volume.block_size,
    }


def _by_batch(batches: list[dict[str, float]]) -> Table:
    header = ["batch", "shard accesses for each access", "time for a batch", "accesses/s"]
    return Table(
        header,
        [
            [
                f"{x['size']:,}",
                f"{x['price']:.2f}",
                f"{x['seconds'] * 1000:,.0f} ms",
                f"{x['size'] / x['seconds']:,.0f}",
            ]
            for x in batches
        ],
    )


def _by_part(times: list[dict[str, float]]) -> Table:
    parts = ("balancer", "shard", "agent")
    return Table(
        ["blocks", *(f"{part}, µs" for part in parts), "the balancer's ceiling"],
        [
            [
                format_size(x["block_bytes"]),
                *(f"{x[part] * 1e6:,.0f}" for part in parts),
                f"{1 / x['balancer']:,.0f} accesses/s",
            ]
            for x in times
        ],
    )
