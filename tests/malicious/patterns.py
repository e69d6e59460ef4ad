"""Access patterns that differ in all that is secret, coupled so that all that is public is equal.

Partitions are uniform whatever the pattern, so fixing one sequence of them for all patterns changes
no pattern's distribution. It turns "equally distributed" into "equal", which one run can check.
"""

import random
from functools import cache
from types import SimpleNamespace

from tests.simulation.world import BLOCK, SMALL, Host, World
from twinveil import Access

BLOCKS, WRITTEN, STEPS = 32, 20, 24
ZEROS = bytes(BLOCK)


def content(block, version=0):
    return bytes([block + 1, version]) * (BLOCK // 2)


FILL = [Access(i % WRITTEN, content(i % WRITTEN)) for i in range(2 * WRITTEN)]
PATTERNS = {
    "a scan": [Access(i % WRITTEN) for i in range(STEPS)],
    "one hot block": [Access(3, content(3, i)) if i % 3 else Access(3) for i in range(STEPS)],
    "never-written blocks": [Access(WRITTEN + i % (BLOCKS - WRITTEN)) for i in range(STEPS)],
    "writes and discards": [
        Access(block, content(block, i)) if i % 2 else Access(block, discard=True)
        for i, block in enumerate(random.Random(1).choices(range(BLOCKS), k=STEPS))
    ],
}
# With this seed each cloud sends a share and peels early, so that every deviation has its occasion.
PARTITIONS = random.Random(21).choices(range(SMALL.partitions), k=len(FILL) + STEPS)


def couple(engine, pattern, first):
    """Have access i, from `first` on, read PARTITIONS[i]: each block is sent where it is due."""
    blocks = [access.block_id for access in FILL + PATTERNS[pattern]]
    planner, steps = engine.pipeline.planner, iter(range(first, len(blocks)))
    locate, honest = planner.locate, planner._random

    def coupled(block, **kind):
        step = next(steps)
        again = next((i for i in range(step + 1, len(blocks)) if blocks[i] == block), step)
        draws = iter([PARTITIONS[step], PARTITIONS[again]])
        planner._random = SimpleNamespace(below=lambda _: next(draws))
        try:
            where = locate(block, **kind)
        finally:
            planner._random = honest
        assert where.partition.index == PARTITIONS[step]
        return where

    planner.locate = coupled


@cache
def fill(pattern, clouds):
    world, ever_stored = World(1), [{} for _ in range(clouds)]

    async def scenario():
        await world.create(BLOCKS, clouds=clouds)
        couple(await world.open(), pattern, 0)
        for access in FILL:
            await world.engine.access([access])
            for host, seen in zip(world.hosts, ever_stored, strict=True):
                seen.update({key: host.bucket.objects[key] for key in host.levels().values()})
        await world.settle()

    world.run(scenario())
    return world, ever_stored


def filled_world(pattern="a scan", clouds=2):
    """A copy of a world that has been through FILL. Its hosts are yet to be started."""
    original, ever_stored = fill(pattern, clouds)
    world = World(2)
    world.identity = original.identity
    world.database.tables = original.database.copy().tables
    for old, seen in zip(original.hosts, ever_stored, strict=True):
        host = Host(world, old.cloud)
        host.bucket.objects.update(old.bucket.objects)
        host.retired = [data for key, data in seen.items() if key not in old.bucket.objects]
    return world


async def start_hosts(world):
    for host in world.hosts:
        await host.start()


async def check_filled(engine):
    blocks = await engine.access([Access(i) for i in range(WRITTEN)])
    assert blocks == [content(i) for i in range(WRITTEN)], "wrong data was returned"
