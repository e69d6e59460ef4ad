"""One cloud lies to a cluster volume's shard, also while the other is merely down.

No lie gives up a write, lets two holders serve, or returns an old block.
"""

import asyncio
import contextlib

import pytest

from tests.cluster import probe
from tests.malicious.shards import Clouds, down, shard_on, up
from tests.simulation.disks import flipped
from tests.support.processes import running_agents
from twinveil import AgentUnreachableError, IntegrityError, StaleStateError, TwinveilError
from twinveil.cluster.messages import NotHeldError
from twinveil.cluster.shard import generations
from twinveil_protocol.wire import messages as m

either_cloud = pytest.mark.parametrize("clouds", [0, 1], indirect=True)


@pytest.fixture(scope="module")
def agents(tmp_path_factory):
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents


@pytest.fixture
def clouds(request, agents, monkeypatch):
    monkeypatch.setattr(generations, "LEASE_SECONDS", probe.LEASE_SECONDS)
    return Clouds(agents[getattr(request, "param", 0)], monkeypatch)


@pytest.fixture
def play(agents, tmp_path):
    """The shard has "old" in its checkpoint, and "new" on the first machine, where it is open."""

    async def run(scenario):
        async with shard_on(agents, tmp_path) as (manifest, first, second):
            await first.fill("old")
            await first.checkpoint()
            await first.fill("new")
            await scenario(manifest, first, second)

    return lambda scenario: asyncio.run(run(scenario))


def vouches(order, reply):
    """For any state, and it has never heard of a later generation."""
    if isinstance(order, m.Open) and isinstance(reply, m.Refusal):
        return m.Opened(op=order.op, token=None, checkpoints=())
    return reply


def refuses(is_refused):
    def lie(order, reply):
        if isinstance(order, m.Open) and is_refused(order):
            return m.Refusal(op=order.op, reason="stale", detail="it says so")
        return reply

    return lie


def invents(manifest, generation):
    return refuses(lambda order: order.volume == manifest.volume(0, generation))


def at_the_listing(order):
    return isinstance(order, m.Browse)


def at_a_takeover(order):
    return isinstance(order, m.Open) and order.takeover > 0


def at_the_close(order):
    return isinstance(order, m.Close)


def at_a_token(order):
    return isinstance(order, m.Open) and bool(order.tokens)


def refused(other, match):
    """With the other cloud down, it may as well be for that."""
    if other is up:
        return pytest.raises(StaleStateError, match=match)
    return pytest.raises((StaleStateError, AgentUnreachableError))


@either_cloud
def test_no_lie_hands_an_open_shard_over(clouds, play):
    async def scenario(manifest, first, second):
        await first.checkpoint()  # so that only its being open stands in the way
        for other in (down, at_the_listing, at_a_takeover, up):
            error = NotHeldError if other is up else AgentUnreachableError
            with clouds.lying(vouches, other), pytest.raises(error):
                await second.call("acquire", "take over")
            assert not second.disk.has_folder
        assert clouds.lies
        assert await first.texts() == {"new"}

    play(scenario)


@pytest.mark.parametrize(
    ("lie", "other"), [("generation", up), ("generation", down), ("token", "down later")]
)
def test_one_clouds_word_does_not_cost_a_shard_its_folder(clouds, play, lie, other):
    def once_the_lie_is_told(order):
        return clouds.lies > 0 and at_a_token(order)

    other = once_the_lie_is_told if other == "down later" else other

    async def scenario(manifest, first, second):
        await first.holder.close()
        told = invents(manifest, 1) if lie == "generation" else refuses(at_a_token)
        for way in ("open", "read out"):
            with clouds.lying(told, other), refused(other, "but not all"):
                await first.call("acquire", way)
            assert first.disk.has_folder
        assert not await first.call("acquire", "open")
        assert await first.texts() == {"new"}

    play(scenario)


@pytest.mark.parametrize("other", [up, at_the_close])
def test_a_move_whose_close_fails_leaves_the_shard_where_it_is(clouds, play, other):
    def fails(order, reply):
        if at_the_close(order):
            return m.Refusal(op=order.op, reason="violation", detail="it says so")
        return reply

    async def scenario(manifest, first, second):
        with clouds.lying(fails, other), pytest.raises(TwinveilError, match="could not be closed"):
            await first.call("hand_over", "second")
        assert not await first.call("acquire", "open")
        assert await first.texts() == {"new"}

    play(scenario)


def test_a_lie_that_stops_an_open_shard_loses_nothing(clouds, play):
    async def scenario(manifest, first, second):
        await asyncio.sleep(generations.LEASE_SECONDS)
        with clouds.lying(invents(manifest, 1)), pytest.raises(StaleStateError):
            await first.texts()
        assert not await first.call("acquire", "open")
        assert await first.texts() == {"new"}

    play(scenario)


@pytest.mark.parametrize(("call", "other"), [("texts", up), ("texts", down), ("checkpoint", up)])
def test_no_lie_lets_a_shard_that_was_given_up_go_on(clouds, play, call, other):
    """The liar first invents the generation that the old holder asks for, and then denies it."""

    async def scenario(manifest, first, second):
        with clouds.lying(invents(manifest, 1)):
            assert await second.call("acquire", "read out")
        await second.fill("newest")
        with clouds.lying(vouches, other), refused(other, "brought back"):
            await getattr(first, call)()
        await first.holder.close()
        with clouds.lying(vouches, other), refused(other, "but not all"):
            await first.call("acquire", "open")
        assert await second.texts() == {"newest"}

    play(scenario)


def test_a_lease_is_not_renewed_on_the_liars_word_alone(clouds, play):
    async def scenario(manifest, first, second):
        assert await second.call("acquire", "read out")
        known = generations.Generations(manifest, 0, manifest.members[0], 60)
        async with contextlib.aclosing(known):
            with clouds.lying(vouches, down), pytest.raises(AgentUnreachableError):
                await known.renew_lease(0)

    play(scenario)


def test_a_cloud_cannot_invent_generations_without_end(clouds, play):
    async def scenario(manifest, first, second):
        invented = {manifest.volume(0, x) for x in range(1, 60)}
        lie = refuses(lambda order: order.volume in invented)
        with clouds.lying(lie), pytest.raises(IntegrityError, match="the others do not know"):
            await second.call("acquire", "read out")
        assert await first.texts() == {"new"}

    play(scenario)


@pytest.mark.parametrize("lie", ["an older checkpoint", "spoilt data"])
def test_giving_up_loses_no_more_than_followed_the_last_checkpoint(clouds, play, lie):
    listed = []

    def note(order, reply):
        if isinstance(order, m.Browse) and reply.checkpoints:
            listed[:] = reply.checkpoints
        return reply

    def told(order, reply):
        if lie == "an older checkpoint" and isinstance(order, m.Browse) and reply.checkpoints:
            return reply.model_copy(update={"checkpoints": tuple(listed)})
        is_download = isinstance(order, m.Fetch | m.FetchMirror | m.GetPiece)
        if lie == "spoilt data" and is_download and isinstance(reply, m.Chunk):
            return reply.model_copy(update={"data": flipped(reply.data, 77)})
        return reply

    async def scenario(manifest, first, second):
        with clouds.lying(note), pytest.raises(NotHeldError):
            await second.call("acquire", "take over")
        await first.checkpoint()
        await first.fill("doomed")
        with clouds.lying(told, down), pytest.raises(AgentUnreachableError):
            await second.call("acquire", "read out")
        assert await first.texts() == {"doomed"}
        with clouds.lying(told):
            assert await second.call("acquire", "read out")
        assert clouds.lies and await second.texts() == {"new"}

    play(scenario)
