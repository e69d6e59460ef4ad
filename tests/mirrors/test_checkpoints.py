"""Checkpoints are repaired, and outlive a lost cloud, with the levels that only they pin."""

import pytest

from tests.mirrors.helpers import (
    CONTENT,
    DAMAGE,
    check_whole,
    damage_found,
    replace_agent,
    simulate,
    spoil,
)
from tests.simulation.losses import lose, newcomer
from tests.simulation.steps import BLOCKS, checkpoint, content, fill, read_out, restored
from tests.simulation.world import CLIENT
from twinveil.state.state import State
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode

LATER = [content(i, 1) for i in range(BLOCKS)]


async def two_checkpoints(world):
    """An explicit one of CONTENT, and an automatic one of LATER."""
    engine = world.engine
    async with engine.paused():
        await engine.checkpoints.switch("auto")
    await checkpoint(engine)
    await fill(engine, version=1)
    async with engine.paused(settle=True):
        await engine.checkpoints.take(2.0, explicit=False)


async def check_restores(world):
    for explicit, expected in ((True, CONTENT), (False, LATER)):
        database, _ = await restored(world, one_is_lost=True, explicit=explicit)
        blocks, lost, _ = await read_out(world, State(world.journal(database), world.randomness()))
        assert (blocks, lost) == (dict(enumerate(expected)), [])


def test_check_finds_and_repair_mends_pieces_and_pinned_levels():
    async def scenario(world):
        await two_checkpoints(world)
        host, other = world.hosts
        for key in [x for x in host.bucket.objects if x.startswith("data/") and x[-1].isdigit()]:
            spoil(host, key, DAMAGE["one bit"])
        found = await damage_found(world)
        assert {(x.kind, x.in_use) for x in found} >= {("checkpoint", False), ("level", False)}
        outcome = await world.roster().repair()
        assert (set(outcome.repaired), outcome.damage) == (set(found), ())
        assert world.engine.state.meta.repairs == len(found)
        await check_whole(world, LATER)
        lose(other)
        await check_restores(world)

    simulate(scenario)


@pytest.mark.parametrize("damage", ["one bit", "missing"])
def test_a_store_that_loses_its_manifests_too_is_made_whole(damage):
    async def scenario(world):
        await two_checkpoints(world)
        host, other = world.hosts
        for key in [x for x in host.bucket.objects if x.startswith("data/")]:
            spoil(host, key, DAMAGE[damage])
        await world.open()
        assert not (await world.roster().repair()).damage
        await check_whole(world, LATER)
        lose(other)
        await check_restores(world)

    simulate(scenario)


@pytest.mark.parametrize("old", ["lost", "alive"])
def test_an_heir_alone_yields_both_checkpoints(old):
    async def scenario(world):
        await two_checkpoints(world)
        first, second = world.hosts
        lose(*[first] * (old == "lost"))
        received = []
        world.network.taps.append(lambda _, to, frame: to == CLIENT and received.append(frame))
        await replace_agent(world, first)
        assert not any(isinstance(decode(frame), m.Chunk) for frame in received)
        await check_whole(world, LATER)
        lose(first, second)
        await check_restores(world)

    simulate(scenario)


def test_turning_mirrors_on_keeps_the_explicit_checkpoint_and_says_that_it_has_none(caplog):
    async def scenario(world):
        await two_checkpoints(world)
        await world.roster().set_mirror(True)
        await check_restores(world)
        await check_whole(world, LATER)

    simulate(scenario, mirror=False)
    assert "has no mirrors" in caplog.text


def test_an_added_store_gets_the_pieces_of_both_checkpoints():
    async def scenario(world):
        await two_checkpoints(world)
        await world.roster().add(await newcomer(world, 0), 0, None)
        assert await damage_found(world) == ()
        assert world.engine.state.meta.repairs == 0

    simulate(scenario)
