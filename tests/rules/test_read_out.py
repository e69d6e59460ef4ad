"""Rule 10: a read-out changes nothing, and shows neither what it found nor what it lost."""

import asyncio
from functools import cache

import numpy as np
import pytest

from tests.obliviousness.sameness import same_work
from tests.rules.twins import check_same, twins
from tests.simulation.disks import flipped
from tests.simulation.loop import Party
from tests.simulation.steps import BLOCKS, content, filled, orders_of, read_out, simulated
from tests.simulation.world import BLOCK, CLIENT
from twinveil import Access
from twinveil.oram.plans import MergePlan
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode


async def _read_out(twin):
    world = twin.world
    world.client.kill()
    orders = orders_of(world, m.Fetch)
    state = world.new_engine(party=world.client).state
    blocks, _, batches = await Party(CLIENT).spawn(read_out(world, state))
    return len(blocks), batches, [order.model_dump() for order in orders]


async def _settled(twin):
    for count in (20, 4, 4, 4, 4, 4):
        await twin.call(count)
    await twin.world.settle()
    return await _read_out(twin)


async def _stuck(twin):
    """With reads and merges that are planned, and were never carried out."""
    for count in (20, 4, 4):
        await twin.call(count)
    world = twin.world
    world.network.rewrite = lambda source, target, frame: (
        [] if isinstance(decode(frame), m.Reads | m.Expect | m.Shuffle | m.Chunk) else [frame]
    )
    call = asyncio.create_task(twin.call(9))
    await asyncio.sleep(1)
    call.cancel()
    assert any(isinstance(plan, MergePlan) for plan in world.engine.state.plans.values())
    world.network.rewrite = lambda source, target, frame: [frame]
    return await _read_out(twin)


@cache
def read_outs(script):
    runs = twins(2, script)
    found = [run.result[0] for run in runs]
    assert min(found) == 0 and max(found) > BLOCKS // 2
    return runs


@pytest.mark.parametrize("script", [_settled, _stuck], ids=["settled", "stuck"])
def test_a_read_out_fetches_writes_and_works_the_same_whatever_it_finds(script):
    runs = read_outs(script)
    check_same(runs, "the accesses to the new volume", lambda run: run.result[1])
    check_same(runs, "the levels fetched", lambda run: run.result[2])
    check_same(runs, "the frames", lambda run: run.frames)
    same_work(runs, ["pads", "checksums", "block unseals", "journal reads", "journal unseals"])


def _fullness_goes_both_ways(state):
    """Then the order of builds is no order by the number of live blocks."""
    steps = set()
    for partition in state.partitions:
        slot_maps = state.load_maps(partition).by_build
        steps |= set(np.sign(np.diff([slot_maps[x.build].live.sum() for x in partition.levels])))
    return steps >= {-1, 1}


@simulated
async def test_a_read_out_fetches_whole_levels_in_order_and_changes_nothing(world):
    engine = await filled(world)
    while not _fullness_goes_both_ways(engine.state):
        await engine.access([Access(world.random.randrange(BLOCKS))])
        await world.settle()
    await engine.close()
    await asyncio.sleep(1)
    before, orders = [dict(x.bucket.objects) for x in world.hosts], orders_of(world, m.Message)
    blocks, _, _ = await read_out(world, engine.state)
    assert blocks == {i: content(i) for i in range(BLOCKS)}
    assert {type(order) for order in orders} == {m.Hello, m.Browse, m.Fetch}
    fetched = [(x.partition, x.build, x.keep) for x in orders if isinstance(x, m.Fetch)]
    assert fetched == sorted((*level, None) for host in world.hosts for level in host.levels())
    assert [host.bucket.objects for host in world.hosts] == before


@simulated
async def test_a_read_out_fetches_again_by_the_hash_even_if_only_a_spent_slot_is_wrong(world):
    await (engine := await filled(world)).close()
    level = engine.state.partitions[0].levels[0]
    slot_map, host = (
        engine.state.ledger(0).whole([level]).by_build[level.build],
        world.hosts[level.holder],
    )
    key, offset = host.levels()[0, level.build], int((~slot_map.live).argmax())
    host.bucket.objects[key] = flipped(host.bucket.objects[key], 8 * (99 + offset * (BLOCK + 64)))
    fetches = orders_of(world, m.Fetch)
    assert (await read_out(world, engine.state))[1] == []
    assert sum((x.partition, x.build) == (0, level.build) for x in fetches) == 4
