"""Whatever a shuffler does to a level fails in that merge, and a bad read fails in one way."""

import pytest

from tests.simulation.disks import flipped
from tests.simulation.world import BLOCK, CLIENT, World
from twinveil import Access, IntegrityError
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode, encode

WIDTH = BLOCK + 64


def flip_first_bit(slots, earlier):
    slots[0] = flipped(slots[0], 0)


def flip_tail_bit(slots, earlier):
    slots[-1] = flipped(slots[-1], 8 * WIDTH - 1)


def swap(slots, earlier):
    slots[1], slots[2] = slots[2], slots[1]


def duplicate(slots, earlier):
    slots[3] = slots[0]


def replay(slots, earlier):
    slots[0] = earlier[0]


async def filled(world, blocks=32):
    await world.create(blocks)
    engine = await world.open()
    for block in list(range(blocks)) * 2:
        await engine.access([Access(block, bytes([block + 1]) * BLOCK)])
    await world.settle()
    return engine


@pytest.mark.parametrize("shuffler", [0, 1])
@pytest.mark.parametrize("change", [flip_first_bit, flip_tail_bit, swap, duplicate, replay])
def test_a_changed_level_fails_in_that_merge(change, shuffler):
    world, merges, levels_read, victims, honest = World(1), {}, set(), [], []

    def tap(source, target, frame):
        order = decode(frame)
        if isinstance(order, m.Expect):
            merges[order.op] = order
        elif isinstance(order, m.Reads):
            merges.pop(order.op, None)
            levels_read.update((read[0], build) for read in order.reads for build in read[2])
        elif isinstance(order, m.Shuffle):
            levels_read.update((order.partition, build) for build, _ in order.sources)

    def rewrite(source, target, frame):
        chunk = decode(frame)
        if source != world.hosts[shuffler].address or target == CLIENT:
            return [frame]
        if not isinstance(chunk, m.Chunk) or chunk.op not in merges:
            return [frame]
        slots = [chunk.data[i : i + WIDTH] for i in range(0, len(chunk.data), WIDTH)]
        level = (merges[chunk.op].partition, merges[chunk.op].build)
        if not honest:
            honest.extend(slots)
        elif not victims or level == victims[0]:
            victims.append(level)
            change(slots, honest)
        return [encode(m.Chunk(op=chunk.op, data=b"".join(slots)))]

    async def scenario():
        engine = await filled(world)
        world.network.taps.append(tap)
        world.network.rewrite = rewrite
        with pytest.raises(IntegrityError, match="merged level does not verify"):
            await engine.access([Access(i % 32) for i in range(300)])
        assert len(victims) >= 4
        assert victims[0] not in levels_read
        with pytest.raises(IntegrityError):
            await engine.access([Access(0)])

        # Nothing was deleted: once the cloud behaves, the same plans go through.
        world.network.rewrite = lambda source, target, frame: [frame]
        engine = await world.open()
        blocks = await engine.access([Access(i) for i in range(32)])
        assert blocks == [bytes([i + 1]) * BLOCK for i in range(32)]

    world.run(scenario())


def fail_one_read(kind, bit):
    world, orders = World(2), []

    def rewrite(source, target, frame):
        message = decode(frame)
        if source == CLIENT and isinstance(message, m.Reads) and message.to is None:
            orders.append(message.reads)
        if target == CLIENT and isinstance(message, m.Chunk):
            return [encode(m.Chunk(op=message.op, data=flipped(message.data, bit)))]
        return [frame]

    async def scenario():
        engine = await filled(world)
        await engine.access([Access(31, discard=True)])
        await engine.access([Access(30)])
        stash = engine.state.stash.places
        block = {
            "in a cloud": next(i for i in range(30) if i not in stash),
            "in the stash": next(iter(stash)),
            "never written": 31,
        }[kind]
        async with engine.paused():
            world.network.rewrite = rewrite
        with pytest.raises(IntegrityError) as caught:
            await engine.access([Access(block)])
        (read,) = engine.pipeline.reads
        assert read.plan.found == (kind == "in a cloud")
        return str(caught.value), len(orders), len(set(orders))

    return world.run(scenario())


@pytest.mark.parametrize("bit", [0, 8 * 16, 8 * (BLOCK + 32) - 1], ids=["nonce", "body", "tag"])
def test_a_bad_read_fails_alike_wherever_the_block_is(bit):
    outcomes = {
        fail_one_read(kind, bit) for kind in ("in a cloud", "in the stash", "never written")
    }
    ((message, tries, distinct_tries),) = outcomes
    assert "answer to a read does not verify" in message
    assert (tries, distinct_tries) == (4, 1)
