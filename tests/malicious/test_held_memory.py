"""Orders that are each in range do not add up to memory without bound."""

import asyncio
import gc
import tracemalloc

from tests.malicious.caller import converse
from tests.malicious.patterns import filled_world, start_hosts
from tests.malicious.test_rogue_client import ROGUE, in_session, order
from twinveil_protocol.wire import limits
from twinveil_protocol.wire import messages as m


def held_bytes(world, prepare, work):
    async def scenario():
        prepared = await prepare(world)
        tracemalloc.start()
        try:
            await work(prepared)
            gc.collect()
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    return world.run(scenario())


def test_opens_of_volumes_that_are_never_begun_are_forgotten():
    world, numbers = filled_world(), (1,) * limits.MAX_PARTITIONS

    async def enrol(world):
        await start_hosts(world)
        await world.hosts[0].enrol(ROGUE)

    async def open_many(_):
        for i in range(40):
            claim = order(m.Open, volume=i.to_bytes(16), numbers=numbers, builds=numbers)
            await converse(world, world.hosts[0], ROGUE.certificate, m.Hello(), claim)

    assert held_bytes(world, enrol, open_many) < 4 * 2**20


def test_orders_that_wait_their_turn_count_against_the_sessions_memory():
    world = filled_world()
    allowed_bytes = 3 * limits.MERGE_WINDOW_BYTES + 2**26

    async def queue_fetches(caller):
        # A client that does not read: on a socket, the agent's sends then wait for room.
        caller.end.other.send = lambda frame: asyncio.Event().wait()
        await caller.say(*(order(m.Fetch, op=op) for op in range(9, 17)))
        for op in range(17, 117):
            await caller.say(order(m.Fetch, op=op, keep=bytes(limits.MAX_MESSAGE_BYTES - 64)))
        await asyncio.sleep(1)  # until nothing is left on the simulated wire

    assert held_bytes(world, in_session, queue_fetches) < allowed_bytes + 2**24
