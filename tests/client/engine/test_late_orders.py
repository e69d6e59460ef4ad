"""An order that the network holds back has no effect once a later session has been accepted."""

import asyncio

import pytest

from tests.malicious.caller import Caller
from tests.simulation.steps import (
    BLOCKS,
    EVERY,
    checkpoint,
    content,
    filled,
    from_checkpoint,
    orders_of,
    simulated,
)
from tests.simulation.world import CLIENT, World
from twinveil import Access, StaleStateError
from twinveil_agent.refusal import RefusedError
from twinveil_agent.volume.stored.history import History
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode, encode

CONTENT = [content(i) for i in range(BLOCKS)]


def hold_back(world, host, kind, until):
    """Its links go quiet at the first such order, which arrives when the agent says `until`."""
    held = []

    def rewrite(source, target, frame):
        message = decode(frame)
        if target == host.address and isinstance(message, kind) and not held:
            (end,) = [x for x in world.network.ends if (x.name, x.other.name) == (CLIENT, target)]
            held.append((end.other, frame))
            for other in world.network.ends:  # a peer's hanging up would end the session too
                other.lost |= other.other.name == target
            return []
        if source == host.address and isinstance(message, until) and held:
            far, late = held[0]
            far._inbox.append(late)
            far._changed.notify()
        elif source != host.address and isinstance(message, m.Opened):  # the other cloud lies
            return [encode(message.model_copy(update={"untouched": False}))]
        return [frame]

    world.network.rewrite = rewrite
    return held


@pytest.mark.parametrize("cloud", [0, 1])
@pytest.mark.parametrize("arrival", [m.Welcome, m.Opened, m.Done])
def test_a_late_pin_never_leaves_a_used_checkpoint_untouched(cloud, arrival):
    world = World(cloud)

    async def scenario():
        engine, host = await filled(world), world.hosts[cloud]
        held = hold_back(world, host, m.Pin, until=arrival)
        taking = asyncio.create_task(checkpoint(engine))
        while not held:
            await asyncio.sleep(0.01)
        taking.cancel()
        await asyncio.sleep(1)
        await engine.access([Access(0)])
        (hosted,) = host.agent._volumes.values()
        assert hosted._history.stored.untouched_since == 0

    world.run(scenario())


@pytest.mark.parametrize("kind", [m.Destroy, m.Leave])
def test_a_late_farewell_does_not_remove_a_volume_that_is_in_use_again(kind):
    world = World(1)

    async def scenario():
        engine = await filled(world)
        caller = await Caller.dial(world, world.hosts[0], world.identity.certificate)
        await caller.say(m.Hello())
        await world.open()
        (reply,) = await caller.say(kind(op=1, volume=engine.state.meta.keys.volume))
        assert isinstance(reply, m.Refusal)
        assert await (await world.open()).access(EVERY) == CONTENT

    world.run(scenario())


@simulated
async def test_a_replaced_agent_process_cannot_put_the_old_token_back(world):
    await filled(world)
    (hosted,) = world.hosts[0].agent._volumes.values()
    old, token = History(hosted._store, hosted._history._key), hosted.session.token
    await old.reload()
    await world.open()
    for late in (old.save_in_session(token, untouched_since=1), old.witness(token, 0, 10**6)):
        with pytest.raises(RefusedError, match="later session"):
            await late
    assert await (await world.open()).access(EVERY) == CONTENT


@simulated
async def test_a_stale_claim_does_not_end_the_current_session(world):
    engine = await filled(world)
    await checkpoint(engine)
    stale = await from_checkpoint(world)
    await engine.access([Access(0)])
    begun = orders_of(world, m.Begin)
    with pytest.raises(StaleStateError):
        await world.new_engine(stale).start()
    assert await engine.access(EVERY) == CONTENT
    assert not begun
