"""One level's slot map, in pages.

The entries are in two runs, of public lengths:

- The *spares* are size - cap dummies in uniformly random order, one for each read that the level
  can meet. Read number i is offered spare number i, and takes it unless it finds its block.
- The other cap slots, which include every block, are sorted by name. The first name on each of
  their pages is kept in memory, and tells which page a block would be on.

So every read of a level looks at one page of each run, whatever it finds (rule 6).
"""

import struct
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from twinveil.oram.ledger.entries import Entries, Entry, ranges
from twinveil.oram.parameters import Parameters
from twinveil.oram.randomness import Randomness
from twinveil.oram.schedule import Level, Partition
from twinveil.oram.slot_map import SlotMap
from twinveil_protocol.wire.arrays import Ints

Fetch = Callable[[Sequence[int]], list[bytes]]  # pages, by their numbers

PAGE_SLOTS = 128
WHOLE_SLOTS = 2**23  # over all partitions, of the largest levels that stay in memory
_MOST_WHOLE_SLOTS = 2**14
_MOST_PAGES = 2**15
_LAYOUT = struct.Struct("<IIIIIQIqII")


class _Layout(NamedTuple):
    build: int
    size: int
    cap: int
    dummies: int  # these three are the `ranges`
    names: int
    ages: int
    page_slots: int
    reads_before: int  # the partition's count of reads when spare 0 was offered
    first_build: int  # the partition's latest build when the pages were made
    used: int  # spares that were used up by then


def read_count(partition: Partition) -> int:
    """Rises by one with each read. A merge raises both counters, and so leaves it alone."""
    return partition.number - partition.build


def page_slots(size: int, partitions: int) -> int:
    """A small level has one page for each run. Both then stay in memory, and reads need no disk."""
    if size <= min(WHOLE_SLOTS // partitions, _MOST_WHOLE_SLOTS):
        return size
    return max(PAGE_SLOTS, -(-size // _MOST_PAGES))


def arrange(slot_map: SlotMap, cap: int, random: Randomness) -> tuple[Ints, Ints]:
    """The offsets of the two runs. Slots that have been read count as spares that are used up."""
    size, live = len(slot_map.names), slot_map.live
    order = random.order(size)
    kinds = slot_map.unread.astype(np.int8) + live  # read, unread dummy, live
    order = order[kinds[order].argsort(kind="stable")]
    spares, rest = order[: size - cap], order[size - cap :]
    if live[spares].any() or not slot_map.unread[rest].all():
        raise RuntimeError("a level has more blocks, or has met more reads, than its shape allows")
    return spares, rest[slot_map.names[rest].argsort()]


def paginate(
    parameters: Parameters,
    partition: Partition,
    level: Level,
    slot_map: SlotMap,
    random: Randomness,
) -> tuple[bytes, list[bytes]]:
    """A level's *directory*, which is all that is needed to use its pages, and the pages."""
    step, bounds = page_slots(level.size, parameters.partitions), ranges(parameters, level)
    spares, rest = arrange(slot_map, level.cap, random)
    if level.cap > step:  # the last entry is repeated, so that all sorted pages are of one size
        rest = np.concatenate([rest, np.repeat(rest[-1:], -level.cap % step)])
    entries, pages = Entries(level.build, level.size, *bounds), []
    for run in (entries.pack(slot_map, spares), entries.pack(slot_map, rest)):
        page_bytes = step * entries.width
        pages += [run[start : start + page_bytes] for start in range(0, len(run), page_bytes)]
    used = level.size - int(np.count_nonzero(slot_map.unread))
    counts = (read_count(partition) - used, partition.build, used)
    layout = _LAYOUT.pack(level.build, level.size, level.cap, *bounds, step, *counts)
    return layout + slot_map.names[rest[step::step]].astype("<i4").tobytes(), pages


class PagedMap:
    def __init__(self, directory: bytes, fetch: Fetch) -> None:
        self.layout = layout = _Layout(*_LAYOUT.unpack_from(directory))
        self._firsts = np.frombuffer(directory, "<i4", offset=_LAYOUT.size).astype("=i4").data
        self._entries = Entries(
            layout.build, layout.size, layout.dummies, layout.names, layout.ages
        )
        self._spare_count = layout.size - layout.cap
        self._spare_pages = -(-self._spare_count // layout.page_slots)
        self.page_count = self._spare_pages + len(self._firsts) + 1
        self._fetch = fetch
        self._spares = self._only_page = b""
        self._spares_number = -1

    def take(self, block: int, wanted: bool, reads: int) -> tuple[Entry, bool]:
        """The block's entry if it is `wanted` and named here, or else a spare; and which it is.

        `reads` is how many the partition has had before this one.
        """
        spare = self._spare(reads - self.layout.reads_before)
        page = self._only_page or self._sorted_page(block)
        row, named = self._entries.search(page, block)
        found = named & wanted
        return self._entries.at(*(spare, (page, row))[found]), found

    def _spare(self, index: int) -> tuple[bytes, int]:
        """Its page and row."""
        if index >= self._spare_count:
            raise RuntimeError("a level has run out of dummies")
        number, row = divmod(index, self.layout.page_slots)
        if number != self._spares_number:
            (self._spares,), self._spares_number = self._fetch([number]), number
        return self._spares, row

    def _sorted_page(self, block: int) -> bytes:
        (page,) = self._fetch([self._spare_pages + bisect_right(self._firsts, block)])
        if not self._firsts:  # of several, none is kept: finding it again would show a repeat
            self._only_page = page
        return page

    def whole(self, found: Ints) -> SlotMap:
        """`found` has an item for each read: the offset of the block that it took here, or -1."""
        size, used = self.layout.size, self.layout.used
        names, offsets, births = self._entries.unpack(b"".join(self._fetch(range(self.page_count))))
        slot_map = SlotMap(np.empty(size, np.int32), np.empty(size, np.int32), np.ones(size, bool))
        slot_map.names[offsets], slot_map.births[offsets] = names, births
        offered = offsets[used : used + len(found)]
        slot_map.unread[offsets[:used]] = False
        slot_map.unread[np.where(found < 0, offered, found)] = False
        return slot_map
