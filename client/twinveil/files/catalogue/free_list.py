"""The runs of free blocks. Taking or giving back a run costs O(log n) for n runs."""

from collections.abc import Iterator

from sortedcontainers import SortedList  # type: ignore[import-untyped]

from twinveil.files.catalogue.block_map import Extent


class SpaceError(RuntimeError):
    """A fault in Twinveil was stopped before it could give one block to two files."""


class FreeList:
    """No two runs touch: those that would are joined."""

    def __init__(self) -> None:
        self.blocks = 0
        self._counts: dict[int, int] = {}  # by first block
        self._by_place = SortedList()  # of first blocks
        self._by_length = SortedList()  # of (count, first block)

    def __iter__(self) -> Iterator[Extent]:
        return ((first, self._counts[first]) for first in self._by_place)

    def take(self, most: int, expected: int, at: int | None) -> Extent:
        """Up to `most` blocks, of `expected` that are wanted in all. The list must not be empty.

        Every extent lengthens a record. So they come from the run that starts `at`, or else from
        the shortest that has room for all, or else from the longest.
        """
        if at is None or at not in self._counts:
            fitting = next(self._by_length.irange(minimum=(expected, 0)), None)
            at = int((fitting or self._by_length[-1])[1])
        count = self._remove(at)
        if count > most:
            self._insert(at + most, count - most)
        return at, min(most, count)

    def give_back(self, first: int, count: int) -> None:
        """Refused, with no change, if any of the blocks is free already."""
        end = first + count
        before = next(self._by_place.irange(maximum=end - 1, reverse=True), None)
        reach = -1 if before is None else before + self._counts[before]
        if first < 0 or count < 1 or reach > first:
            raise SpaceError(f"{count} blocks from {first} on cannot be freed: not all are in use")
        if end in self._counts:
            end += self._remove(end)
        if before is not None and reach == first:
            first -= self._remove(before)
        self._insert(first, end - first)

    def _insert(self, first: int, count: int) -> None:
        self._counts[first] = count
        self._by_place.add(first)
        self._by_length.add((count, first))
        self.blocks += count

    def _remove(self, first: int) -> int:
        count = self._counts.pop(first)
        self._by_place.remove(first)
        self._by_length.remove((count, first))
        self.blocks -= count
        return count
