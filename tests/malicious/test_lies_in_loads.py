"""A malicious agent during a load is caught alike for every source, and spoils nothing."""

import pytest

from tests.malicious.deviations import ONE_CLOUD, TWO_CLOUDS, once
from tests.malicious.liar import Liar
from tests.malicious.trial import Outcome, _record_alarms, check_alike
from tests.simulation.loads import ZEROS, blocks_of, check_holds, load, new_volume, share_tables
from tests.simulation.world import World
from twinveil import IntegrityError
from twinveil.oram.loading.loader import Loader

DATA = blocks_of(1)
DEVIATIONS = {2: TWO_CLOUDS, 1: ONE_CLOUD}
HOLDER = ["holder forges a hash", "holder withholds a hash"]
SHUFFLER = [
    "shuffler changes a slot",
    "shuffler marks a slot unseen by its own matrix",
    "shuffler repeats a slot",
    "shuffler uses another permutation",
    "shuffler leaves a pad off",
]
CASES = [(2, name) for name in HOLDER + SHUFFLER] + [(1, name) for name in HOLDER]


@pytest.fixture(autouse=True)
def _prepared(monkeypatch):
    """In place of this folder's, whose filled volumes are of no use here."""
    share_tables(monkeypatch)


def load_against(clouds, name, source, folder, how=lambda act: act):
    world, outcome, deviation = World(3), Outcome(), DEVIATIONS[clouds][name]

    def tap(source, target, frame):
        outcome.frames.append((world.loop.time(), source, target, frame[:2], len(frame)))

    async def scenario():
        await new_volume(world, clouds)
        host = world.hosts[CASES.index((clouds, name)) % clouds]
        liar = Liar(world, host, deviation.event, how(deviation.act))
        _record_alarms(world, await world.open(), outcome.alarms)
        world.network.taps.append(tap)
        try:
            await load(world, folder, source)
        except IntegrityError as error:
            outcome.error = error
        world.network.taps.remove(tap)
        assert liar.lies, "the agent had no occasion to deviate"
        assert outcome.alarms, "not caught"
        assert outcome.alarms[0][2] == "a loaded level does not verify"
        liar.repent()
        if outcome.error:
            await world.open()
            await load(world, folder, None)
        await check_holds(world.engine, source)

    world.run(scenario())
    return outcome


@pytest.mark.parametrize(("clouds", "name"), CASES)
def test_a_lie_in_a_load_stops_it_at_the_same_point_for_every_source(clouds, name, tmp_path):
    outcomes = [load_against(clouds, name, x, tmp_path) for x in (DATA, [ZEROS] * len(DATA))]
    assert outcomes[0].error and len(outcomes[0].alarms) == 4
    check_alike(outcomes)


def test_one_lie_in_a_load_costs_one_retry(tmp_path):
    outcome = load_against(2, "shuffler changes a slot", DATA, tmp_path, once)
    assert outcome.error is None and len(outcome.alarms) == 1


def test_a_load_that_compares_no_hashes_fails_the_test(tmp_path, monkeypatch):
    verified = Loader.verified
    monkeypatch.setattr(
        Loader,
        "verified",
        lambda self, x, y, tags: verified(self, x, y._replace(holder=y.expected), tags),
    )
    with pytest.raises(AssertionError, match="not caught"):
        load_against(2, "shuffler changes a slot", DATA, tmp_path)
