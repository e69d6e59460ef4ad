"""A block map as its difference from another, which both ends of a link have.

A node travels as its height, its value, and those of its children that the other map does not have
at the same place, by their index.
"""

from collections.abc import Iterator
from typing import Any

from twinveil.files.catalogue.block_map import EMPTY, HOLE, ITEM_BYTES, Node, leaf, parent


def difference(node: Node, base: Node) -> list[Any]:
    known = _children_at(base, node.height)
    changed = [
        (at, difference(child, old))
        for at, child in enumerate(node.children)
        if child.value and child.value != (old := known.get(at, EMPTY)).value
    ]
    return [node.height, node.value, changed]


def rebuilt(packed: list[Any], base: Node) -> Node:
    height, value, changed = packed
    if not height:
        return leaf(value)
    known = _children_at(base, height)
    known |= {at: rebuilt(child, known.get(at, EMPTY)) for at, child in changed}
    names = (value[at : at + ITEM_BYTES] for at in range(0, len(value), ITEM_BYTES))
    children = [EMPTY if name == HOLE else known[at] for at, name in enumerate(names)]
    return parent(height, children, value)


def new_leaves(packed: list[Any]) -> Iterator[Node]:
    height, value, changed = packed
    if not height:
        yield leaf(value)
    for _, child in changed:
        yield from new_leaves(child)


def _children_at(base: Node, height: int) -> dict[int, Node]:
    """A map grows and shrinks at its root, so that of one is the first child of the other."""
    while base.height > height:
        base = base.children[0]
    return dict(enumerate(base.children)) if base.height == height else {0: base}
