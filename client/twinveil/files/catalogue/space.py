"""Which blocks are free. It is worked out from the catalogue, and never stored.

A block is free, or in one `Reservation` while it is written, or in a content that has a `Hold`.
Only those two objects give blocks back, and each does so once, however often it is released.
"""

from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING, Self

from twinveil import VolumeFullError
from twinveil.files.catalogue.entries import Content, Extent
from twinveil.files.catalogue.free_list import FreeList, SpaceError
from twinveil.files.catalogue.overlaps import Overlaps
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import AsyncVolume


class Space:
    def __init__(self, volume: "AsyncVolume", stored: Collection[Content]) -> None:
        """The blocks of `stored` stay in use until a hold on them has been taken and released."""
        self._volume = volume
        self.overlaps = Overlaps(stored)
        self._holds = Counter({content.mask_key: 0 for content in stored})
        self._free = FreeList()
        self._end = 0  # of the blocks that `_free` accounts for
        for first, count in sorted({extent for content in stored for extent in content.extents}):
            self._extend_to(first)
            self._end = max(self._end, first + count)

    def _extend_to(self, end: int) -> None:
        if end > self._end:
            self._free.give_back(self._end, end - self._end)
            self._end = end

    @property
    def free(self) -> FreeList:
        self._extend_to(self._volume.block_count)  # it may have grown
        return self._free

    @property
    def free_blocks(self) -> int:
        return self.free.blocks

    def require(self, blocks: int) -> None:
        if blocks > (free := self.free_blocks):
            needed, left = (format_size(x * self._volume.block_size) for x in (blocks, free))
            raise _full(f"this needs {needed}, and the volume has {left} free")

    def holding(self, content: Content) -> "Hold":
        """Keep its blocks from being reused. Refused if they have been freed."""
        return Hold(self, content)


class Hold:
    """One reason to keep a content's blocks. It ends with `release`, or with its `with` block."""

    __slots__ = ("_space", "content")

    def __init__(self, space: Space, content: Content) -> None:
        if content.mask_key not in space._holds:
            raise SpaceError("a file cannot be used after its blocks have been freed")
        space._holds[content.mask_key] += 1
        self._space: Space | None = space
        self.content = content

    def release(self) -> None:
        space, self._space, key = self._space, None, self.content.mask_key
        if space is None:
            return
        space._holds[key] -= 1
        if not space._holds[key]:
            del space._holds[key]
            for extent in space.overlaps.give_up(self.content):
                space.free.give_back(*extent)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Reservation:
    """The blocks of a file that is being written."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._extents: list[Extent] = []
        self._hold: Hold | None = None
        self._growing = True

    def take(self, count: int, expected: int) -> list[int]:
        """`count` more blocks, of about `expected` that are still to come."""
        self._check_growing()
        blocks: list[int] = []
        while len(blocks) < count:
            if not self._space.free_blocks:
                raise _full("the volume is full")
            end = sum(self._extents[-1]) if self._extents else None
            first, taken = self._space.free.take(count - len(blocks), expected - len(blocks), end)
            blocks += range(first, first + taken)
            start = self._extents.pop()[0] if first == end else first
            self._extents.append((start, first + taken - start))
        return blocks

    def seal(self, size_bytes: int, mask_key: bytes, digest: bytes) -> Content:
        """Turn the blocks into a content, which others can hold too."""
        self._check_growing()
        content = Content(size_bytes, mask_key, digest, tuple(self._extents))
        self._growing, self._extents = False, []
        self._space._holds[mask_key] = 0
        self._hold = self._space.holding(content)
        return content

    def release(self) -> None:
        self._growing = False
        while self._extents:
            self._space.free.give_back(*self._extents.pop())
        if self._hold is not None:
            self._hold.release()

    def _check_growing(self) -> None:
        if not self._growing:
            raise SpaceError("a file cannot be written after it was finished or given up")


def _full(problem: str) -> VolumeFullError:
    return VolumeFullError(
        f"{problem}. Nothing was changed. Remove files or grow the volume; "
        "a file that is replaced keeps its space until the new one is whole"
    )
