"""An order that the network holds back has no effect once a later session has been accepted."""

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
from tests.simulation.world import World
from twinveil import Access, StaleStateError
from twinveil_agent.refusal import RefusedError
from twinveil_agent.volume.stored.history import History
from twinveil_protocol.wire import messages as m

CONTENT = [content(i) for i in range(BLOCKS)]


@pytest.mark.parametrize("kind", [m.Destroy, m.Leave, m.Supersede])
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
    with pytest.raises(RefusedError, match="later session"):
        await old.witness(token, 0, 10**6)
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


@simulated
async def test_an_open_ends_the_session_before_it(world):
    """Or an order that is still on its way could make the answer untrue."""
    engine, host = await filled(world), world.hosts[0]
    claims = orders_of(world, m.Open)
    await engine.abandon()
    engine = await world.open()
    meta, begun = engine.state.meta, orders_of(world, m.Begin)
    claim = claims[0].model_copy(update={"tokens": meta.members[0].tokens})
    caller = await Caller.dial(world, host, world.identity.certificate)
    assert isinstance((await caller.say(m.Hello(), claim))[-1], m.Opened)
    assert await engine.access(EVERY) == CONTENT
    assert begun
