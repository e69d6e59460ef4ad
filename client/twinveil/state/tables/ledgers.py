"""Partitions' ledgers as rows. `twinveil.oram.ledger` says what is in them."""

import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from twinveil.oram.ledger.ledger import Ledger
from twinveil.oram.parameters import Parameters
from twinveil.oram.randomness import Randomness
from twinveil.oram.schedule import Partition
from twinveil.oram.slot_map import PartitionMaps, Salts, SlotMap
from twinveil.state.database import Table
from twinveil.state.journal import Journal
from twinveil.state.tables import packing

_COMMIT_SLOTS = 2**20
_TALLY = struct.Struct("<QII")  # the plan number, the debt and the live blocks; then the hits


class Ledgers:
    """Each is loaded on first use.

    Format version 1 and checkpoints have whole slot maps, in PICTURES and MARKS. Such a partition
    is *unpaged*. Its first use turns it into pages, within one commit.
    """

    def __init__(
        self,
        journal: Journal,
        partitions: list[Partition],
        parameters: Callable[[], Parameters],
        random: Randomness,
    ) -> None:
        """Also brings the partitions' counters up to date: reads leave their HEADS rows alone."""
        self._journal = journal
        self._partitions = partitions
        self._parameters = parameters
        self._random = random
        self._loaded: dict[int, Ledger] = {}
        self.unpaged = {partition.index for partition in partitions if partition.number}
        for index, row in journal.scan(Table.TALLIES):
            partitions[index].number, partitions[index].debt, _ = _TALLY.unpack_from(row)
            self.unpaged.discard(index)

    def __getitem__(self, index: int) -> Ledger:
        if (ledger := self._loaded.get(index)) is None:
            partition = self._partitions[index]
            ledger = Ledger(partition, _Rows(self._journal, index), self._parameters)
            if partition.stored:
                ledger.salts = packing.unpack_salts(self._journal.require(Table.SALTS, index))
            if index in self.unpaged:
                self._page(partition, ledger)
            elif partition.number:
                row = self._journal.require(Table.TALLIES, index)
                ledger.live, ledger.hits = _TALLY.unpack_from(row)[2], row[_TALLY.size :]
            self._loaded[index] = ledger
        return ledger

    def page_all(self) -> Iterator[None]:
        """Turn every unpaged partition into pages. Commit at each step, to bound memory."""
        slots = 0
        for index in sorted(self.unpaged):
            slots += sum(level.size for level in self._partitions[index].stored)
            self.save_tally(index)
            if slots >= _COMMIT_SLOTS or not self.unpaged:
                slots = 0
                yield

    def save_tally(self, index: int) -> None:
        self._save_tally(self._partitions[index], self[index])

    def _save_tally(self, partition: Partition, ledger: Ledger) -> None:
        row = _TALLY.pack(partition.number, partition.debt, ledger.live) + ledger.hits
        self._journal.put(Table.TALLIES, partition.index, row)

    def whole(self, partition: Partition) -> PartitionMaps:
        """All its slot maps. This writes nothing, and so works on a read-only disk."""
        if partition.index not in self.unpaged:
            return self[partition.index].whole(partition.stored)
        if not partition.stored:
            return PartitionMaps()
        index, require = partition.index, self._journal.require
        maps = PartitionMaps({}, packing.unpack_salts(require(Table.SALTS, index)))
        marks = packing.unpack_marks(partition, require(Table.MARKS, index))
        for level, unread in zip(partition.stored, marks, strict=True):
            row = require(Table.PICTURES, packing.slot_map_key(index, level.build))
            maps.by_build[level.build] = SlotMap(*packing.unpack_slot_map(level, row), unread)
        return maps

    def _page(self, partition: Partition, ledger: Ledger) -> None:
        maps, index = self.whole(partition).by_build, partition.index
        for level in partition.stored:
            ledger.add(level, maps[level.build], self._random)
            self._journal.delete(Table.PICTURES, packing.slot_map_key(index, level.build))
        ledger.live = sum(int(np.count_nonzero(maps[x.build].live)) for x in partition.levels)
        self._journal.delete(Table.MARKS, index)
        self._save_tally(partition, ledger)
        self.unpaged.remove(index)


class _Rows:
    """What `twinveil.oram.ledger.ledger.LedgerRows` asks for."""

    def __init__(self, journal: Journal, partition: int) -> None:
        self._journal = journal
        self._partition = partition

    def _key(self, build: int) -> int:
        return packing.slot_map_key(self._partition, build)

    def _page_key(self, build: int, number: int) -> int:
        """A level's directory is its page -1."""
        return (self._key(build) << 16) + number + 1

    def pages(self, build: int, numbers: Sequence[int]) -> list[bytes]:
        first = self._page_key(build, 0)
        return self._journal.require_each(Table.PAGES, [first + number for number in numbers])

    def directory(self, build: int) -> bytes:
        return self._journal.require(Table.PAGES, self._page_key(build, -1))

    def save_map(self, build: int, directory: bytes, pages: Sequence[bytes]) -> None:
        for key, row in enumerate([directory, *pages], self._page_key(build, -1)):
            self._journal.put(Table.PAGES, key, row)

    def drop_map(self, build: int, page_count: int) -> None:
        for key in range(self._page_key(build, -1), self._page_key(build, page_count)):
            self._journal.delete(Table.PAGES, key)

    def hits(self, builds: range) -> bytes:
        return b"".join(self._journal.require_each(Table.HITS, [*map(self._key, builds)]))

    def save_hits(self, build: int, hits: bytes) -> None:
        self._journal.put(Table.HITS, self._key(build), hits)

    def drop_hits(self, builds: range) -> None:
        for build in builds:
            self._journal.delete(Table.HITS, self._key(build))

    def save_salts(self, salts: Salts) -> None:
        self._journal.put(Table.SALTS, self._partition, packing.pack_salts(salts))
