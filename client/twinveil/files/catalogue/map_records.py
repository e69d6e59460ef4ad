"""The nodes of block maps, as records. A root needs none, since it is part of its file's entry.

A node's record is written by the commit that first needs it, and deleted by the commit after which
nothing does.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Protocol

from twinveil.files.catalogue.block_map import EMPTY, FANOUT, HOLE, ITEM_BYTES, Node, leaf, parent

_KEY_PREFIX = b"m"
_MOST_HEIGHT = 12  # more than a file of 2**63 bytes needs


class Nodes(Protocol):
    def node(self, height: int, value: bytes) -> Node: ...


class MapReader:
    """Maps that share a record get the same node for it."""

    def __init__(self, records: Mapping[bytes, bytes]) -> None:
        self._records = records
        self._nodes = {HOLE: EMPTY}

    def node(self, height: int, value: bytes) -> Node:
        """Raises ValueError unless it is well formed, and all below it is there."""
        count, rest = divmod(len(value), ITEM_BYTES)
        if rest or count > FANOUT or not 0 <= height <= _MOST_HEIGHT:
            raise ValueError("not a node")
        if not height:
            return leaf(value)
        names = (value[at : at + ITEM_BYTES] for at in range(0, len(value), ITEM_BYTES))
        return parent(height, [self._child(height - 1, name) for name in names], value)

    def forget(self, key: bytes) -> None:
        """Call it for each record that is deleted."""
        if key.startswith(_KEY_PREFIX):
            self._nodes.pop(key[1:], None)

    def _child(self, height: int, name: bytes) -> Node:
        if (node := self._nodes.get(name)) is None:
            node = self._nodes[name] = self.node(height, self._records.get(_KEY_PREFIX + name, b""))
            if node.name != name:
                raise ValueError("a node is missing")
        return node


class MapChange:
    """What one commit does to the nodes' records. `StoredMaps.accept` it once it is durable."""

    def __init__(self, uses: Mapping[bytes, int]) -> None:
        self.records: dict[bytes, bytes | None] = {}
        self.undoing: dict[bytes, bytes | None] = {}  # the same records, as they were
        self.uses: dict[bytes, int] = {}
        self._old_uses = uses

    def count_children(self, node: Node, step: int) -> None:
        for child in node.children:
            if value := child.value:
                before = self.uses.get(value, self._old_uses.get(value, 0))
                after = self.uses[value] = before + step
                if not (before and after):
                    key = _KEY_PREFIX + child.name
                    self.records[key] = value if after else None
                    self.undoing[key] = None if after else value
                    self.count_children(child, step)


class StoredMaps:
    """Counts, for each node that has a record, the entries and other records that name it."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self._uses = Counter[bytes]()  # by the node's value
        waiting = [root for root in roots if root.height]
        while waiting:
            for child in waiting.pop().children:
                if child.value:
                    self._uses[child.value] += 1
                    if self._uses[child.value] == 1:
                        waiting.append(child)

    def change(self, added: Iterable[Node], removed: Iterable[Node]) -> MapChange:
        """Give a root once for each entry. Adding comes first, so that what stays is not seen."""
        change = MapChange(self._uses)
        for root in added:
            change.count_children(root, 1)
        for root in removed:
            change.count_children(root, -1)
        return change

    def accept(self, change: MapChange) -> None:
        for value, count in change.uses.items():
            self._uses[value] = count
            if not count:
                del self._uses[value]
