"""A block map: where each block of a file is in the volume, and the tag that it must match.

It is a tree of nodes that are never changed. A leaf lists up to 32 blocks, and a node above it up
to 32 nodes, each by its hash. A change makes new nodes along its path to the root, and shares all
others with the old map. So it is small however large the file is, and a copy costs nothing.

Each item of a node is 12 bytes. One that is all zeros, or past the node's end, is a hole.
"""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

Extent = tuple[int, int]  # the first block, and how many
Pointer = tuple[int, bytes]  # a block's id, and its tag

FANOUT = 32
TAG_BYTES = 8
_ITEM = struct.Struct(f">I{TAG_BYTES}s")  # the id is stored plus one, to tell block 0 from a hole
ITEM_BYTES = _ITEM.size
HOLE = bytes(ITEM_BYTES)


@dataclass(frozen=True, slots=True)
class Node:
    value: bytes = field(repr=False)
    height: int  # 0 for a leaf
    block_count: int = field(compare=False)  # below it, without holes
    children: tuple["Node", ...] = field(compare=False, repr=False)

    @property
    def name(self) -> bytes:
        """Its item in its parent."""
        return hashlib.sha256(self.value).digest()[:ITEM_BYTES] if self.value else HOLE

    def own_blocks(self) -> list[int]:
        """Only a leaf has any."""
        return [] if self.height else [x - 1 for x, _ in _ITEM.iter_unpack(self.value) if x]


EMPTY = Node(b"", 0, 0, ())  # a hole, at any height


def leaf(value: bytes) -> Node:
    while value.endswith(HOLE):
        value = value[:-ITEM_BYTES]
    count = sum(1 for block, _ in _ITEM.iter_unpack(value) if block)
    return Node(value, 0, count, ()) if count else EMPTY


def parent(height: int, children: Sequence[Node], value: bytes | None = None) -> Node:
    """`value` saves hashing the children."""
    while children and not children[-1].value:
        children = children[:-1]
    value = value or b"".join(child.name for child in children)
    count = sum(child.block_count for child in children)
    return Node(value, height, count, tuple(children)) if count else EMPTY


def pointers(node: Node, start: int, end: int, base: int = 0) -> Iterator[tuple[int, Pointer]]:
    """The stored blocks among the file's blocks from `start` up to `end`, by index, in order."""
    span = FANOUT**node.height
    first = max(0, (start - base) // span)
    last = min(len(node.value) // ITEM_BYTES, -((base - end) // span))
    for at in range(first, last):
        if node.height:
            yield from pointers(node.children[at], start, end, base + at * span)
        else:
            block, tag = _ITEM.unpack_from(node.value, at * ITEM_BYTES)
            if block:
                yield base + at, (block - 1, tag)


def with_pointers(root: Node, changes: Mapping[int, Pointer]) -> Node:
    if not changes:
        return root
    height, last = root.height, max(changes)
    while last >= FANOUT ** (height + 1):
        height += 1
        root = parent(height, [root])
    return _changed(root, height, changes)


def _changed(node: Node, height: int, changes: Mapping[int, Pointer]) -> Node:
    if not height:
        value = bytearray(node.value.ljust((max(changes) + 1) * ITEM_BYTES, b"\0"))
        for at, (block, tag) in changes.items():
            _ITEM.pack_into(value, at * ITEM_BYTES, block + 1, tag)
        return leaf(bytes(value))
    span, groups = FANOUT**height, defaultdict[int, dict[int, Pointer]](dict)
    for index, pointer in changes.items():
        groups[index // span][index % span] = pointer
    children = [*node.children, *[EMPTY] * (FANOUT - len(node.children))]
    for at, group in groups.items():
        children[at] = _changed(children[at], height - 1, group)
    return parent(height, children)


def truncated(root: Node, count: int) -> Node:
    """Only the file's first `count` blocks."""
    root = _cut(root, count)
    while len(root.children) == 1:
        root = root.children[0]
    return root


def _cut(node: Node, count: int) -> Node:
    if not node.height:
        return leaf(node.value[: count * ITEM_BYTES])
    whole, rest = divmod(count, FANOUT**node.height)
    partly = [_cut(child, rest) for child in node.children[whole : whole + 1]]
    return parent(node.height, [*node.children[:whole], *partly])


def from_extents(extents: Iterable[Extent], label: int) -> Node:
    """For a file that has no tags. In their place go numbers from `label` on, which no node of
    another file has.
    """
    blocks = (block for first, count in extents for block in range(first, first + count))
    items = bytearray()
    for number, block in enumerate(blocks, label):
        items += _ITEM.pack(block + 1, (number % 256**TAG_BYTES).to_bytes(TAG_BYTES))
    step, height = FANOUT * ITEM_BYTES, 0
    nodes = [leaf(bytes(items[at : at + step])) for at in range(0, len(items), step)]
    while len(nodes) > 1:
        height += 1
        nodes = [parent(height, nodes[at : at + FANOUT]) for at in range(0, len(nodes), FANOUT)]
    return nodes[0] if nodes else EMPTY


def extents_of(blocks: Iterable[int]) -> list[Extent]:
    """Runs of consecutive ids, in the order given."""
    extents: list[Extent] = []
    first = end = -1
    for block in blocks:
        if block != end:
            extents.append((first, end - first))
            first = block
        end = block + 1
    return [*extents, (first, end - first)][1:]
