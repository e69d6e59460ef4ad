"""What an agent needs from a store. Every backend and wrapper passes one conformance suite.

A key is a relative path of non-empty segments made of `a-z 0-9 . _ -`, none starting with a dot.
No method blocks the event loop.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol


@dataclass(frozen=True)
class Extent:
    """Bytes in a file, which may be too many for memory. Slicing is free; `bytes()` blocks."""

    read: Callable[[int, int], bytes]  # takes an offset and a length
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, part: slice) -> "Extent":
        start, stop, _ = part.indices(len(self))
        return Extent(self.read, self.start + start, self.start + stop)

    def __bytes__(self) -> bytes:
        return self.read(self.start, len(self))


Data = bytes | bytearray | memoryview | Extent


def flat(data: Data) -> memoryview | Extent:
    """The same, with its length and its slices counted in bytes."""
    if isinstance(data, Extent):
        return data
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


class StoreError(Exception):
    """The store failed in a way that trying again at once will not mend. The text names why."""


class StoreUnavailableError(StoreError):
    """Throttling, a time-out or a short download. A write may or may not have happened."""


class ObjectMissingError(StoreError):
    """There is no such object, or it ends before the range that was asked for."""


class ObjectExistsError(StoreError):
    """`create` found the key taken, possibly by an earlier try of the same call."""


class Range(NamedTuple):
    key: str
    offset_bytes: int
    length_bytes: int


class Store(Protocol):
    async def create(self, key: str, data: Data, *, cached: bool = True) -> None:
        """Write an object that will never change: whole, durably, and only if it is absent.

        One that will hardly be read is not `cached`.
        """

    async def replace(self, key: str, data: Data) -> None:
        """Write a small object that may change: atomically and durably."""

    async def read(self, key: str) -> bytes:
        """Return a whole object, never from a cache."""

    async def read_ranges(self, ranges: Sequence[Range], *, fresh: bool = False) -> list[bytes]:
        """Return exactly these parts of created objects. `fresh` discards cached copies first."""

    async def delete(self, keys: Sequence[str]) -> None:
        """Remove objects. A key that is already gone is no error."""

    async def sizes(self, prefix: str) -> dict[str, int]:
        """Map every key under `prefix`, which is empty or ends in a slash, to its size in bytes."""

    async def close(self) -> None:
        """Release threads and connections."""
