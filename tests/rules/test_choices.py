"""Rule 5: each choice among equals is uniform, and is made by the random source and nothing else.

A cloud's view can look uniform even when the cloud could compute it. So here all else is held
fixed, and only the source varies.
"""

import random
from collections import Counter
from itertools import combinations, permutations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.client.oram.ledgers import PARAMETERS, new_ledgers, one_level
from tests.obliviousness.samples import ALPHA
from tests.rules.draws import Draws
from twinveil import Tuning
from twinveil.oram.parameters import Parameters
from twinveil.oram.planner import Planner
from twinveil.oram.randomness import Randomness
from twinveil.oram.schedule import Partition
from twinveil.oram.slot_map import NO_BLOCK, SlotMap, made_dummies
from twinveil.oram.stash import NOWHERE, Stash
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.wire.arrays import unpack_offsets

TRIALS = 600


def seeded(seed):
    return Randomness(random.Random(seed).randbytes)


class Bench:
    """A planner with nothing around it. Every level is the top, and so is peeled."""

    def __init__(self, uploads, partitions=1, waiting=0):
        tuning = Tuning(
            uploads=uploads, reads_per_merge=1, slack=0, peel_period=2, partitions=partitions
        )
        self.parameters = Parameters(uploads * partitions, 1024, 2, partitions, 0, tuning)
        self.partitions = [Partition.new(self.parameters, index) for index in range(partitions)]
        self.stash, self.ledgers, self.positions = (
            Stash(),
            new_ledgers(self.partitions, PARAMETERS),
            {},
        )
        for block in range(waiting):
            self.stash.add(block, 0, cell=block + 1)

    @property
    def maps(self):
        return self.ledgers.whole(self.partitions[0])

    def move(self, block, target, only_if_placed):
        current, self.positions[block] = self.positions.get(block, NOWHERE), target
        return current

    def planner(self, source):
        storage = SimpleNamespace(
            parameters=self.parameters,
            partitions=self.partitions,
            stash=self.stash,
            ledger=self.ledgers.__getitem__,
            move=self.move,
        )
        return Planner(storage, source)

    def merge(self, source):
        self.partitions[0].debt = 1
        return self.planner(source).plan_merge(self.partitions[0])

    def uploads(self, source):
        """Of a first merge: the names in the order in which the shuffler gets them."""
        plan = self.merge(source)
        names = self.maps.by_build[plan.build].names
        line_up = names[np.argsort(permutation(plan.permutation_key, len(names)))]
        return line_up[: len(plan.cells)]


def dummies(count):
    return SlotMap.new(made_dummies(np.arange(count)), np.ones(count))


def dummies_read(source, count):
    partition, ledger, _ = one_level(dummies(count + 1), 1, source)
    offsets = []
    for _ in range(count):
        offsets.append(ledger.read(NO_BLOCK, False)[0].offset)
        partition.number += 1
    return tuple(np.argsort(offsets).tolist())


def dummies_kept(source, count):
    return tuple(np.flatnonzero(dummies(count).keep(count // 2, source)).tolist())


def blocks_evicted(source, count):
    return tuple(sorted(Bench(count // 2, waiting=count).uploads(source).tolist()))


def places_of_real_uploads(source, count):
    return tuple(np.flatnonzero(Bench(count, waiting=count // 2).uploads(source) >= 0).tolist())


def ties_peeled(source, count):
    bench = Bench(count)
    vars(bench.parameters)["peels"] = count // 2
    bench.merge(seeded("the same first level"))
    return tuple(unpack_offsets(bench.merge(source).peel).tolist())


def level_order(source, count):
    bench = Bench(count)
    plan = bench.merge(source)
    names = bench.maps.by_build[plan.build].names
    return tuple((-1 - names[names % 2 == 1]) // 2)


ORDERS, HALVES = list(permutations(range(4))), list(combinations(range(4), 2))
CHOICES = {
    dummies_read: ORDERS,
    dummies_kept: HALVES,
    blocks_evicted: HALVES,
    places_of_real_uploads: HALVES,
    ties_peeled: HALVES,
    level_order: ORDERS,
}


def check_uniform(outcomes, possible):
    counts = Counter(outcomes)
    assert set(counts) == set(possible), "not every outcome comes up, or another does"
    assert stats.chisquare(list(counts.values())).pvalue > ALPHA, "some outcomes are favoured"


@pytest.mark.parametrize("choose", CHOICES)
def test_a_choice_among_equals_is_uniform_and_cannot_be_foreseen(choose):
    check_uniform([choose(seeded(seed), 4) for seed in range(TRIALS)], CHOICES[choose])
    assert choose(seeded(0), 64) == choose(seeded(0), 64), "it draws on another source"
    # Among 2^60 outcomes and more, a repeat shows a choice that was expanded from a short seed.
    assert len({choose(seeded(seed), 64) for seed in range(TRIALS)}) == TRIALS


KINDS = {
    "read": {"writes": False, "discards": False},
    "write": {"writes": True, "discards": False},
    "discard": {"writes": False, "discards": True},
}


@pytest.mark.parametrize("kinds", list(product(KINDS, repeat=2)), ids="-".join)
def test_the_partitions_that_one_block_shows_are_independent_and_uniform(kinds):
    def shown(seed):
        planner = Bench(2, partitions=3).planner(seeded(seed))
        return tuple(planner.locate(7, **KINDS[x])[0].index for x in ("write", *kinds))

    check_uniform(map(shown, range(TRIALS)), list(product(range(3), repeat=3)))


def test_every_partition_of_a_large_volume_is_drawn():
    planner = Bench(2, partitions=300).planner(seeded(0))
    located = [planner.locate(block, **KINDS["write"]) for block in range(20 * 300)]
    check_uniform([where.partition.index for where in located], range(300))
    check_uniform([where.target for where in located], range(300))


def test_the_client_draws_the_key_of_a_permutation_that_no_cloud_is_told():
    draws, bench = Draws(random.Random(0).randbytes), Bench(4)
    bench.parameters = Parameters(4, 1024, 1, 1, 0, bench.parameters.tuning)
    planner, (partition,) = bench.planner(Randomness(draws)), bench.partitions
    partition.debt = 3
    keys = [planner.plan_merge(partition).permutation_key for _ in range(3)]
    draws.check({("permutation key", 32): keys})


def test_the_slots_that_are_peeled_are_the_oldest_and_go_out_in_order():
    bench = Bench(8)
    for seed in range(12):
        before = bench.maps.by_build.get(bench.partitions[0].build)
        plan = bench.merge(seeded(seed))
        for _, keep in plan.sources:
            births = before.births[np.flatnonzero(np.unpackbits(np.frombuffer(keep, np.uint8)))]
            peel = unpack_offsets(plan.peel).tolist()
            assert peel == sorted(peel)
            assert sorted(births[peel]) == sorted(births)[: bench.parameters.peels]


def test_no_name_and_birth_come_twice_in_a_level():
    """Two such slots would share their pads, and how often that happens would show the pattern."""
    bench = Bench(8, waiting=3)
    for seed in range(12):
        build = bench.merge(seeded(seed)).build
        slot_map = bench.maps.by_build[build]
        assert len(set(zip(slot_map.names, slot_map.births, strict=True))) == len(slot_map.names)


def test_what_does_not_fit_a_partition_stays_in_the_stash():
    """An overflow would stop the volume at a moment that depends on the pattern."""
    bench = Bench(4, waiting=30)
    for seed in range(6):
        bench.merge(seeded(seed))
    assert len(bench.stash.places) == 30 - bench.parameters.capacity
