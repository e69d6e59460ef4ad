"""Which blocks are free. It is worked out from the catalogue, and never stored.

A block is free, or in one `Reservation` while it is written, or in the map of a content that has a
`Hold`. Only those two objects give blocks back, and each does so once, however often it is
released. Contents share nodes, and leaves share blocks, so both are counted: a hold uses a root,
a node that is in use uses its children, and a leaf that is in use claims its blocks.
"""

from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Self

from twinveil import VolumeFullError
from twinveil.files.catalogue.block_map import EMPTY, Node, extents_of
from twinveil.files.catalogue.entries import Content
from twinveil.files.catalogue.free_list import FreeList, SpaceError
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import AsyncVolume

FREED = "a file cannot be used after its blocks have been freed"


class Space:
    def __init__(self, volume: "AsyncVolume", stored: Collection[Content]) -> None:
        """The blocks of `stored` stay in use until a hold on them has been taken and released."""
        self._volume = volume
        self._uses: dict[bytes, int] = {}  # by the node's value
        self._nodes: dict[bytes, Node] = {}  # the same ones
        self._free = FreeList()
        self._end = 0  # of the blocks that `_free` accounts for
        self.shared = Counter[int]()  # for each block with several claims, those beyond the first
        claimed = array("I")
        for content in stored:
            claimed.extend(self._use(content.root, 0))
        for first, count in sorted(extents_of(claimed)):
            self.shared.update(range(first, min(first + count, self._end)))
            self._extend_to(first)
            self._end = max(self._end, first + count)

    def _use(self, node: Node, step: int = 1) -> Iterator[int]:
        """Gives the blocks of the leaves that were not in use before."""
        if node.value:
            before = self._uses.get(node.value)
            self._uses[node.value] = (before or 0) + step
            if before is None:
                self._nodes[node.value] = node
                yield from node.own_blocks()
                for child in node.children:
                    yield from self._use(child)

    def _end_use(self, node: Node) -> Iterator[int]:
        """Gives the blocks that have lost their last claim."""
        if not node.value:
            return
        self._uses[node.value] -= 1
        if self._uses[node.value]:
            return
        del self._uses[node.value], self._nodes[node.value]
        for child in node.children:
            yield from self._end_use(child)
        for block in node.own_blocks():
            if block not in self.shared:
                yield block
            elif (others := self.shared.pop(block) - 1) > 0:
                self.shared[block] = others

    def give_back(self, blocks: Iterable[int]) -> None:
        """For a `Reservation`."""
        for extent in extents_of(blocks):
            self._free.give_back(*extent)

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
            raise full(f"this needs {needed}, and the volume has {left} free")

    def holding(self, content: Content) -> "Hold":
        """Keep its blocks from being reused. Refused if they have been freed."""
        if value := content.root.value:
            if value not in self._uses:
                raise SpaceError(FREED)
            self._uses[value] += 1
        return Hold(self, content)

    def node(self, height: int, value: bytes) -> Node:
        """One that is in use."""
        if value and value not in self._nodes:
            raise SpaceError(FREED)
        return self._nodes.get(value, EMPTY)

    async def prepare(self, count: int) -> None:
        """Await it just before reserving `count` blocks. A replica must first ask for them."""

    def take(self, count: int, expected: int, at: int | None) -> list[int]:
        """For a `Reservation`."""
        if count > self.free_blocks:
            raise full("the volume is full")
        blocks: list[int] = []
        while (done := len(blocks)) < count:
            first, taken = self.free.take(count - done, expected - done, at)
            at = first + taken
            blocks += range(first, at)
        return blocks

    def seal(self, content: Content, reserved: set[int], base: Content | None) -> "Hold":
        """For a `Reservation`. The content's blocks leave `reserved`."""
        for block in self._use(content.root):
            if block in reserved:
                reserved.remove(block)
            else:
                self.shared[block] += 1
        return Hold(self, content)

    def end_hold(self, content: Content) -> None:
        """For a `Hold`."""
        self.give_back(self._end_use(content.root))


class Hold:
    """One reason to keep a content's blocks. It ends with `release`, or with its `with` block."""

    __slots__ = ("_space", "content")

    def __init__(self, space: Space, content: Content) -> None:
        """Use `Space.holding` or `Reservation.seal`."""
        self._space: Space | None = space
        self.content = content

    def release(self) -> None:
        space, self._space = self._space, None
        if space is not None:
            space.end_hold(self.content)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Reservation:
    """Blocks that are being written, and are in no content yet."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._blocks = set[int]()
        self._next: int | None = None  # the block after the last one taken
        self._released = False

    @property
    def block_count(self) -> int:
        return len(self._blocks)

    def take(self, count: int, expected: int) -> list[int]:
        """`count` more blocks or none, of about `expected` that are still to come."""
        self._check_open()
        if blocks := self._space.take(count, expected, self._next):
            self._next = blocks[-1] + 1
        self._blocks.update(blocks)
        return blocks

    def seal(self, content: Content, base: Content | None = None) -> Hold:
        """Hold a new content. Each of its blocks must be reserved here, or in one that is held.

        `base` is a held content that it was made from, so that a replica sends only what differs.
        """
        self._check_open()
        return self._space.seal(content, self._blocks, base)

    def give_back(self, blocks: Iterable[int]) -> None:
        """Those of them that are still reserved."""
        reserved = self._blocks.intersection(blocks)
        self._blocks -= reserved
        self._space.give_back(sorted(reserved))

    def release(self) -> None:
        self._released = True
        self.give_back(self._blocks)

    def _check_open(self) -> None:
        if self._released:
            raise SpaceError("a file cannot be written after it was finished or given up")


def full(problem: str) -> VolumeFullError:
    return VolumeFullError(
        f"{problem}. Nothing was changed. Remove files or grow the volume; "
        "a file that is replaced keeps its space until the new one is whole"
    )
