"""Paged slot maps give what whole ones would, at a cost that does not follow their size."""

import numpy as np
import pytest

from tests.client.oram.ledgers import one_level
from twinveil.oram.ledger import paged_map
from twinveil.oram.randomness import Randomness
from twinveil.oram.slot_map import NO_BLOCK, SlotMap, made_dummies


def level_of(blocks, size, draw):
    names = made_dummies(np.arange(size))
    names[: len(blocks)] = blocks
    return SlotMap.new(draw.permutation(names), draw.integers(1, 50, size))


def read(partition, ledger, block, in_levels):
    (slot,) = ledger.read(block, in_levels)
    partition.number += 1
    return slot


@pytest.mark.parametrize("seed", range(40))
def test_a_paged_map_agrees_with_a_whole_one(seed, monkeypatch):
    draw = np.random.default_rng(seed)
    monkeypatch.setattr(paged_map, "WHOLE_SLOTS", 30 * 2**13)
    monkeypatch.setattr(paged_map, "PAGE_SLOTS", int(draw.integers(1, 12)))
    cap, spares = draw.integers(1, 40, 2).tolist()
    blocks = draw.choice([0, 2**31 - 2, *range(1, 60)], draw.integers(cap + 1), replace=False)
    model = level_of(blocks, cap + spares, draw)
    used = int(draw.integers(spares))  # as in a map that comes from a checkpoint
    model.unread[draw.choice(cap + spares, used, replace=False)] = False
    partition, ledger, _ = one_level(model, cap, Randomness())
    for _ in range(spares - used):
        block = int(draw.choice([NO_BLOCK, 61, *blocks]))
        here = block in model.names[model.live]
        slot = read(partition, ledger, block, here)
        assert model.unread[slot.offset]
        assert (slot.name, slot.birth) == (model.names[slot.offset], model.births[slot.offset])
        assert slot.name == block if here else slot.name < 0
        model.unread[slot.offset] = False
        (whole,) = ledger.whole(partition.levels).by_build.values()
        assert all(map(np.array_equal, vars(whole).values(), vars(model).values()))
    with pytest.raises(RuntimeError, match="run out of dummies"):
        read(partition, ledger, NO_BLOCK, False)


def test_a_block_that_is_missing_from_its_partition_is_not_read_as_zeros():
    partition, ledger, _ = one_level(level_of([3], 9, np.random.default_rng(0)), 4, Randomness())
    with pytest.raises(RuntimeError, match="not in the partition"):
        read(partition, ledger, 4, True)


def test_a_read_costs_the_same_rows_whatever_it_finds_and_however_large_the_level(monkeypatch):
    costs = set()
    for cap in (10_001, 100_001):
        slot_map = level_of(np.arange(cap), 2 * cap, np.random.default_rng(0))
        partition, ledger, journal = one_level(slot_map, cap, Randomness())
        read(partition, ledger, NO_BLOCK, False)  # fetches the first page of spares
        unseal, sizes = journal._unseal, []

        def noting(table, key, row, unseal=unseal, sizes=sizes):
            sizes.append(len(row))
            return unseal(table, key, row)

        monkeypatch.setattr(journal, "_unseal", noting)
        for block, here in [
            (0, True),
            (0, False),
            (cap - 1, True),
            (cap, False),
            (NO_BLOCK, False),
        ]:
            read(partition, ledger, block, here)
            costs.add(tuple(sizes))
            sizes.clear()
    assert costs == {(32 + 8 * paged_map.PAGE_SLOTS,)}
