"""Whoever is not a volume's client can neither read, write nor delete it, whatever they send.

They are given more than they could know: the volume's id, its token, its session's link id, and the
names of a level and a checkpoint. Only the client's private key is kept from them.
"""

import pytest

from tests.malicious.caller import converse, numbered
from tests.malicious.flaws import wrap
from tests.malicious.patterns import check_filled, filled_world, start_hosts
from tests.malicious.specimens import SLOT_BYTES, specimens
from twinveil_agent.server.agent import Agent
from twinveil_agent.volume.connection import Connection
from twinveil_agent.volume.peers import Peers
from twinveil_protocol.crypto.identity import Identity, short_name
from twinveil_protocol.wire import messages as m

OUTSIDER = Identity.from_seed(b"o" * 32)
CALLERS = ["no identity", "a stranger", "the other agent", "another client"]
_BROWSING = (m.Hello, m.Browse)
_OPENINGS = [(), (m.PeerHello,), (m.Hello,), _BROWSING, (m.Hello, m.Open, m.Begin)]


async def _certificate(world, host, who):
    if who == "the other agent":
        return world.hosts[1 - host.index].agent.registry.identity.certificate
    if who == "another client":
        await host.enrol(OUTSIDER)
    if who == "a browsing copy":
        return world.identity.certificate
    return None if who == "no identity" else OUTSIDER.certificate


def _victims_objects(host):
    """All but what another client may write: its own volumes, under its own name."""
    own = short_name(OUTSIDER.certificate)
    return {
        key: data
        for key, data in host.bucket.objects.items()
        if f"data/{own}/" not in key and f"volumes/{own}/" not in key
    }


def intrude(who, cloud):
    world = filled_world()
    host = world.hosts[cloud]

    async def scenario():
        await start_hosts(world)
        engine = await world.open()
        async with engine.paused(settle=True):
            await engine.checkpoints.take(1.0)
        certificate = await _certificate(world, host, who)
        (hosted,) = host.agent._volumes.values()
        level, (checkpoint,) = min(host.levels()), hosted.session.checkpoints.complete
        link = hosted.session.peers.link
        for kind in m.BY_TAG:
            for opening in [_BROWSING] if who == "a browsing copy" else _OPENINGS:
                # A session admits a peer to a lane only once, and ends at its first violation.
                if who == "the other agent" and m.PeerHello in opening:
                    engine = await world.open()
                    (link,) = [x.session.peers.link for x in host.agent._volumes.values()]
                known = specimens(
                    OUTSIDER.certificate,
                    engine.state.meta.keys.volume,
                    engine.state.meta.members[cloud].tokens[-1],
                    link,
                    level,
                    checkpoint,
                )
                orders = numbered(*(known[x] for x in (*opening, kind)))
                if kind is m.Expect:
                    orders.append(m.Chunk(op=orders[-1].op, data=b"x" * SLOT_BYTES))
                before = _victims_objects(host)
                replies = await converse(world, host, certificate, *orders)
                assert _victims_objects(host) == before, f"{kind.__name__} changed the store"
                if who != "a browsing copy":
                    _check_nothing_read(replies, who, before.values())
        await check_filled(await world.open() if hosted.session is None else engine)

    world.run(scenario())


def _check_nothing_read(replies, who, objects):
    for reply in replies:
        told = who != "another client" and not isinstance(reply, m.Refusal)
        told |= isinstance(reply, m.Chunk) and any(reply.data[:64] in data for data in objects)
        assert not told, f"an outsider was sent {reply}"


@pytest.mark.parametrize("cloud", [0, 1])
@pytest.mark.parametrize("who", CALLERS)
def test_an_outsider_can_neither_read_write_nor_delete(who, cloud):
    intrude(who, cloud)


def test_a_connection_without_the_token_can_neither_write_nor_delete():
    intrude("a browsing copy", 0)


def _take_everyone_for_the_first_client(patch):
    async def greet(original, self, channel, certificate):
        (client,) = (await self.registry.clients()).values()
        await original(self, channel, client.certificate)

    wrap(patch, Agent, "_greet", greet)


def _find_volumes_by_id_alone(patch):
    owners = {}

    def volume(original, self, client, volume):
        return original(self, owners.setdefault(volume, client), volume)

    wrap(patch, Agent, "_using", volume)


def _obey_peers(patch):
    async def listen(self, source, channel):
        session = self._tasks.owner
        await Connection(channel, session.volume, session.level_store, session.checkpoints).run()

    def remember(original, self, *arguments):
        original(self, *arguments)
        self.tasks.owner = self

    wrap(patch, Connection, "__init__", remember)
    honest = Peers.listen
    patch.setattr(
        Peers,
        "listen",
        lambda self, source, end: (listen if end.other.name == "caller" else honest)(
            self, source, end
        ),
    )


def _let_any_connection_delete(patch):
    async def carry_out(original, self, order):
        if isinstance(order, m.Retire):
            return await self.level_store.delete([(order.partition, x) for x in order.builds])
        return await original(self, order)

    wrap(patch, Connection, "carry_out", carry_out)


@pytest.mark.parametrize(
    ("who", "plant"),
    [
        ("no identity", _take_everyone_for_the_first_client),
        ("a stranger", _take_everyone_for_the_first_client),
        ("the other agent", _obey_peers),
        ("another client", _find_volumes_by_id_alone),
        ("a browsing copy", _let_any_connection_delete),
    ],
)
def test_without_its_guard_an_outsider_fails_the_test(who, plant, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=r"changed the store|an outsider was sent"):
        intrude(who, 0)
