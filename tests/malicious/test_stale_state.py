"""A lying agent cannot talk a client into going on from a stale copy of its state."""

import pytest

from tests.malicious.flaws import FLAWS
from tests.malicious.liar import Liar
from tests.malicious.patterns import check_filled, filled_world, start_hosts
from tests.simulation.world import CLIENT
from twinveil import Access, StaleStateError, TwinveilError
from twinveil_agent.volume.stored.history import History
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode


def open_a_stale_copy(cloud):
    world, sent = filled_world(), set()

    def vouch(liar, refusal):
        return [m.Opened(op=max(liar.orders), token=0, checkpoints=())]

    def tap(source, target, frame):
        if source == CLIENT:
            sent.add(type(decode(frame)))

    async def scenario():
        await start_hosts(world)
        stale = world.database.copy()
        await check_filled(await world.open())
        await world.engine.close()
        liar = Liar(world, world.hosts[cloud], m.Refusal, vouch)
        world.network.taps.append(tap)
        # The lie comes first, and the liar stays on the line to hear what follows.
        world.network.slow[world.hosts[1 - cloud].address, CLIENT] = 1
        world.network.delay = lambda source, target, frame: 5 if frame is None else 0.001
        with pytest.raises(TwinveilError) as caught:
            await world.new_engine(stale).access([Access(0)])
        assert sent == {m.Hello, m.Open}, "the stale copy went on"
        assert caught.type is StaleStateError
        assert liar.lies
        liar.repent()
        await check_filled(await world.open())

    world.run(scenario())


@pytest.mark.parametrize("cloud", [0, 1])
def test_one_honest_agent_stops_a_stale_copy_before_any_token_changes(cloud):
    open_a_stale_copy(cloud)


def test_without_the_honest_agents_check_the_stale_copy_goes_on(monkeypatch):
    monkeypatch.setattr(History, "check", lambda *_: None)
    FLAWS["any token does"](monkeypatch)
    with pytest.raises(AssertionError, match="went on"):
        open_a_stale_copy(0)
