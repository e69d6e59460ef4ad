"""The public half of a run: when accesses arrive, and what the clouds and the network do."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import count

from tests.obliviousness.workloads import K
from tests.simulation.world import CLIENT
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode, encode

HELD_SECONDS = 1.0


@dataclass(frozen=True)
class Script:
    accesses: int
    play: Callable[..., Awaitable[None]]


async def _traffic(run, calls):
    """Overlapping calls, with some gaps long enough for idle merges."""
    random, tasks = run.world.stream("arrivals"), []
    for size in calls:
        tasks.append(run.call(size))
        await asyncio.sleep(random.choice([0, 0.003, 0.03, 0.4]))
    await asyncio.gather(*tasks)


async def _in_flight(run):
    """A call whose plans are durable and on the wire, and have not all been answered."""
    async with run.world.engine.paused():
        call = run.call(12)
    await run.next_order(m.Reads)
    return call


async def _drop_links(run):
    call = await _in_flight(run)
    run.world.network.reset(lambda _: True)
    await call


def _drop_links_at_the_first_share(run):
    """So that a share is sent twice. The reads that other events catch may have none."""
    world, shares = run.world, count()

    def tap(source, target, frame):
        order = decode(frame) if source == CLIENT else None
        if isinstance(order, m.Reads) and order.to is not None and next(shares) == 0:
            world.loop.call_soon(world.network.reset, lambda _: True)

    world.network.taps.append(tap)


async def _crash(run):
    call = await _in_flight(run)
    await run.world.open()
    call.cancel()


async def _spoil_an_answer(run):
    network, chunks = run.world.network, count()
    honest = network.rewrite

    def rewrite(source, target, frame):
        chunk = decode(frame)
        if target == CLIENT and isinstance(chunk, m.Chunk) and next(chunks) == 0:
            return [encode(m.Chunk(op=chunk.op, data=bytes(x ^ 1 for x in chunk.data)))]
        return [frame]

    call = await _in_flight(run)
    network.rewrite = rewrite
    await call
    network.rewrite = honest


async def _checkpoint(run):
    async with run.world.engine.paused(settle=True):
        await run.world.engine.checkpoints.take(now=1.0)


_CALLS = (1, 1, 5, 1, 16, 2, 1, 40, 1, 4)


async def _eventful(run):
    _drop_links_at_the_first_share(run)
    await _traffic(run, _CALLS)
    await _drop_links(run)
    await _spoil_an_answer(run)
    await _traffic(run, _CALLS)
    if run.setup.midway:
        await run.setup.midway(run.world)
    await _checkpoint(run)
    await _crash(run)
    await _traffic(run, _CALLS)
    await run.world.engine.close()
    await run.world.open()


EVENTFUL = Script(3 * sum(_CALLS) + 3 * 12, _eventful)


async def _burst(run, cloud, chosen):
    """K callers a moment apart, while a cloud holds back its chosen replies and shares."""
    world, network, replies, shares = run.world, run.world.network, count(), count()
    addresses = {host.address for host in world.hosts if host.cloud == cloud}
    honest = network.rewrite, network.delay

    def rewrite(source, target, frame):
        if source not in addresses or target != CLIENT or not chosen(next(replies)):
            return [frame]
        # Later replies overtake this one, which a delay on an ordered link would not allow.
        (end,) = (end for end in network.ends if (end.name, end.other.name) == (source, target))
        world.loop.call_later(HELD_SECONDS, end.transmit, frame)
        return []

    def delay(source, target, frame):
        held = source in addresses and target != CLIENT and chosen(next(shares))
        return honest[1](source, target, frame) + HELD_SECONDS * held

    await world.settle()
    network.rewrite, network.delay = rewrite, delay
    calls = []
    for _ in range(K):
        calls.append(run.call(1))
        await asyncio.sleep(0.01)
    await asyncio.gather(*calls)
    network.rewrite, network.delay = honest


_CHOICES = (lambda n: n == 0, lambda n: n == 1, lambda n: n % 2 == 0, lambda n: n > 0)


async def _delaying(run):
    for chosen in _CHOICES:
        await _burst(run, 0, chosen)
    if run.setup.midway:
        await run.setup.midway(run.world)
    for chosen in _CHOICES:
        await _burst(run, run.setup.clouds - 1, chosen)


DELAYING = Script(2 * len(_CHOICES) * K, _delaying)


async def _cold(run):
    """Straight after an open, when whatever the client sets up on first use is still to do."""
    await run.world.open()
    for _ in range(16):
        await run.call(1)


COLD = Script(16, _cold)
