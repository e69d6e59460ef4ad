"""Rule 8: each reason for an agent to refuse a state is enough by itself."""

import asyncio

import pytest

from tests.malicious.caller import Caller, converse, numbered
from tests.malicious.specimens import SLOT_BYTES, specimens
from tests.simulation.steps import checkpoint, filled, from_checkpoint, orders_of, simulated
from tests.simulation.world import CLIENT, Host, World
from twinveil import Access
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode

OLD, NEW = b"o" * 16, b"n" * 16
KNOWN = specimens(World(0).identity.certificate, token=OLD)
CURRENT = {"tokens": (NEW,), "joining": False, "numbers": (5, 7), "builds": (3, 0)}


def order(kind, **fields):
    return KNOWN[kind].model_copy(update=fields)


async def _converse(world, *orders):
    return await converse(world, world.hosts[0], world.identity.certificate, *orders)


async def _used(world):
    """An agent that has seen two tokens, plans 5 and 7, and build 3, and was then restarted."""
    await (host := Host(world, 0)).start()
    await host.enrol(world.identity)
    for token in (OLD, NEW):
        opening = m.Hello(), order(m.Open, numbers=(0, 0), builds=(0, 0))
        caller = await Caller.dial(world, host, world.identity.certificate)
        await caller.say(*numbered(*opening, order(m.Begin, token=token, peers=())))
    replies = await caller.say(
        order(m.Expect, number=5, build=3),
        m.Chunk(op=9, data=bytes(SLOT_BYTES)),
        1.0,
        order(m.Reads, op=10, reads=((1, 7, (), b"", None),)),
    )
    assert [type(reply) for reply in replies] == [m.Digest, m.Chunk]
    await caller.end.close()
    await asyncio.sleep(5)
    await host.start()


CLAIMS = {
    "the current state": ({}, None),
    "a state with plans that were never sent": ({"numbers": (6, 9), "builds": (4, 1)}, None),
    "the token before": ({"tokens": (OLD,)}, "stale"),
    "no token": ({"tokens": ()}, "stale"),
    "no token, as if joining": ({"tokens": (), "joining": True}, "stale"),
    "one merge behind": ({"numbers": (4, 7)}, "stale"),
    "one read behind": ({"numbers": (5, 6)}, "stale"),
    "one build behind": ({"builds": (2, 0)}, "stale"),
    "a partition left out": ({"numbers": (5,)}, "stale"),
    "a checkpoint at which it was not closed": (
        {"tokens": (), "takeover": 1},
        "stale",
    ),
    "a volume that the agent has lost": ({"volume": b"x" * 16}, "unknown"),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_an_agent_accepts_only_the_latest_state_however_often_it_is_asked(name):
    world, (changes, reason) = World(0), CLAIMS[name]

    async def scenario():
        await _used(world)
        for _ in range(3):
            claim = order(m.Open, **CURRENT | changes)
            _, reply = await _converse(world, m.Hello(), claim)
            assert getattr(reply, "reason", None) == reason

    world.run(scenario())


@simulated
async def test_a_refused_or_missing_claim_begins_no_session(world):
    await _used(world)
    before, begin = dict(world.hosts[0].bucket.objects), order(m.Begin, peers=())
    for claims in ([], [order(m.Open, **CURRENT | {"tokens": (OLD,)})]):
        replies = await _converse(world, *numbered(m.Hello(), *claims, begin))
        assert [type(reply) for reply in replies] == [m.Welcome, m.Refusal]
    assert world.hosts[0].bucket.objects == before


@simulated
async def test_no_slot_is_named_until_every_agent_has_swapped(world):
    await checkpoint(await filled(world))
    world.client.kill()
    waiting, confirmed, early = {}, set(), []

    def note(source, target, frame):
        message = decode(frame)
        if source == CLIENT and isinstance(message, m.Begin):
            waiting[target, message.op] = type(message)
        elif source == CLIENT and isinstance(message, m.Reads):
            early.append(len(confirmed) < len(world.hosts))
        elif isinstance(message, m.Done) and (source, message.op) in waiting:
            confirmed.add((source, waiting[source, message.op]))

    world.network.taps.append(note)
    world.network.slow[CLIENT, world.hosts[1].address] = 1
    await world.new_engine().access([Access(0)])
    assert early and not any(early)


@simulated
async def test_a_state_claims_just_what_it_has_and_keeps_nothing_that_once_let_it_in(world):
    await checkpoint(await filled(world))
    await world.engine.close()
    world.database = await from_checkpoint(world)
    orders = orders_of(world, m.Open, m.Begin)
    for _ in range(2):
        state = (await world.open()).state
    await world.open()
    restored, *_, latest = (order for order in orders if isinstance(order, m.Open))
    assert restored.takeover and not restored.tokens
    assert not latest.takeover and not latest.joining
    assert latest.tokens in [(x.token,) for x in orders[-6:-4]]
    assert latest.numbers == tuple(partition.number for partition in state.partitions)
    assert latest.builds == tuple(partition.build for partition in state.partitions)
