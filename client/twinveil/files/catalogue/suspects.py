"""Suspects: contents whose blocks another file may have overwritten.

Release 0.1.0 could free a block twice and then give it to two files, of which at most one still
has its bytes there. Any read finds that out, but `twinveil check` must know which files to read.
Removing one of two overlapping files would hide that the other is suspect. So a commit that touches
a suspect also writes a mark for each that remains: a record that no release takes for a file.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from twinveil.files.catalogue.entries import Content

_MARK_PREFIX = b"s"
_MARK = b"\1"


def overlapping(contents: Iterable[Content], shared_blocks: Collection[int]) -> set[bytes]:
    """The mask keys of those that claim a block twice, or one that a different file claims.

    The versions of one file have one key, and share blocks rightly.
    """
    keys, claimants = set[bytes](), defaultdict[int, set[bytes]](set)
    for content in set(contents) if shared_blocks else ():
        claimed = [block for block in content.blocks() if block in shared_blocks]
        if len(set(claimed)) < len(claimed):
            keys.add(content.mask_key)
        for block in claimed:
            claimants[block].add(content.mask_key)
    return keys.union(*(x for x in claimants.values() if len(x) > 1))


class Suspects:
    def __init__(self, records: Mapping[bytes, bytes], overlapping: Iterable[bytes]) -> None:
        marked = (key[1:] for key in records if key.startswith(_MARK_PREFIX))
        self._keys = {*overlapping, *marked}
        self._cleared = set[bytes]()

    @property
    def mask_keys(self) -> list[bytes]:
        return list(self._keys)

    def __contains__(self, content: Content) -> bool:
        return content.mask_key in self._keys

    def clear(self, content: Content) -> None:
        """It was found intact. That lasts, since a content's blocks are not written again."""
        if content in self:
            self._cleared.add(content.mask_key)

    def marks(self, stored: Iterable[Content]) -> dict[bytes, bytes | None]:
        """The changes to the records, for a commit after which only `stored` have names."""
        doubted = {content.mask_key for content in stored} - self._cleared
        return {_MARK_PREFIX + key: _MARK if key in doubted else None for key in self._keys}
