"""Rules 3 and 4: accesses keep their arrival order, and a crash changes no plan."""

import asyncio
import random
from dataclasses import replace

from tests.simulation.steps import BLOCKS, EVERY, content, filled, orders_of, simulated
from tests.simulation.watch import Watch
from tests.simulation.world import SMALL
from twinveil import Access
from twinveil.oram.plans import ReadPlan
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode


def _hold_back_reads(world):
    world.network.rewrite = lambda source, target, frame: (
        [] if isinstance(decode(frame), m.Reads) else [frame]
    )


def test_accesses_are_planned_and_sent_in_arrival_order(monkeypatch):
    monkeypatch.setattr("twinveil.oram.sending.reads_per_message", lambda _: 4)
    simulated(_burst_in_arrival_order)()


async def _burst_in_arrival_order(world):
    """No merge falls due meanwhile, so none makes a read wait."""
    await world.create(BLOCKS, replace(SMALL, slack=200, partitions=8))
    engine = await world.open()
    for _ in range(2):
        await engine.access(EVERY)
        await world.settle()
    _hold_back_reads(world)
    sent, hold = [], world.network.rewrite

    def note(source, target, frame):
        if isinstance(order := decode(frame), m.Reads) and order.to is None:
            sent.append((order.op, [read[:2] for read in order.reads]))
        return hold(source, target, frame)

    world.network.rewrite = note
    blocks = random.Random(0).sample(range(BLOCKS), BLOCKS)
    call = asyncio.create_task(engine.access([Access(block) for block in blocks]))
    await asyncio.sleep(1)
    plans = list(engine.state.plans.values())
    assert [plan.block for plan in plans] == blocks
    arrival = {(plan.partition, plan.number): index for index, plan in enumerate(plans)}
    batches = [[arrival[read] for read in reads] for _, reads in sorted(sent)]
    assert len(batches) > 2
    assert batches == sorted(map(sorted, batches))
    call.cancel()


@simulated
async def test_a_block_with_an_unfinished_access_is_not_evicted(world):
    await world.create(BLOCKS, replace(SMALL, partitions=1))
    engine = await world.open()
    await engine.access([Access(3, content(3)), Access(4, content(4))])
    _hold_back_reads(world)
    call = asyncio.create_task(engine.access([Access(3)]))
    await asyncio.sleep(1)
    after_a_crash = world.new_engine(world.database.copy()).state
    assert engine.state.stash.evictable(0) == after_a_crash.stash.evictable(0) == [4]
    call.cancel()


@simulated
async def test_a_crash_changes_no_plan_and_frees_no_slot(world):
    watch = Watch(world)
    engine = await filled(world)
    for first in range(0, 12, 3):
        _hold_back_reads(world)
        call = asyncio.create_task(engine.access(EVERY[first : first + 3]))
        await asyncio.sleep(1)
        plans = [x for x in engine.state.plans.values() if isinstance(x, ReadPlan)]
        world.client.kill()
        call.cancel()
        world.network.rewrite = lambda source, target, frame: [frame]
        orders = orders_of(world, m.Reads)
        engine = await world.open()
        watch.check()
        resent = {read[:2] for order in orders for read in order.reads}
        assert resent == {(plan.partition, plan.number) for plan in plans} != set()
    assert await engine.access(EVERY) == [content(i) for i in range(BLOCKS)]
    watch.check()
