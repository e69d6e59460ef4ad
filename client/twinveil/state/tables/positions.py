"""The position map, in pages that exist only once touched, so that any volume opens at once."""

import contextlib
import hashlib
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from twinveil.oram.stash import NOWHERE
from twinveil.state.database import Table
from twinveil.state.journal import Journal
from twinveil_protocol.wire.arrays import Ints

_PAGE_BLOCKS = 128
_ENTRY = struct.Struct("<h")
_EMPTY_PAGE = _ENTRY.pack(NOWHERE) * _PAGE_BLOCKS


class Positions:
    def __init__(self, journal: Journal, key: bytes) -> None:
        self._journal = journal
        self._key = key
        self._rows: dict[int, int] = {}
        self._empty_page = journal.seal_default(Table.POSITIONS, _EMPTY_PAGE)

    def _row(self, page: int) -> int:
        """A keyed Feistel permutation, so that row numbers do not show which blocks are in use."""
        left, right = divmod(page % 2**32, 2**16)
        for round_number in range(4):
            mixed = hashlib.blake2s(self._key + (right << 2 | round_number).to_bytes(3)).digest()
            left, right = right, left ^ mixed[0] << 8 ^ mixed[1]
        return left << 16 | right

    @contextlib.contextmanager
    def prefetch(self, blocks: Sequence[int]) -> Iterator[None]:
        """Inside, these blocks can be moved."""
        rows = [self._row(block // _PAGE_BLOCKS) for block in blocks]
        self._rows = dict(zip(blocks, rows, strict=True))
        with self._journal.prefetch(Table.POSITIONS, rows):
            yield

    def move(self, block: int, target: int, only_if_placed: bool) -> int:
        """One page is read and one is written, whatever the block. A negative one is a dummy."""
        row, offset = self._rows[block], block % _PAGE_BLOCKS * _ENTRY.size
        entries = bytearray(self._journal.get_or(Table.POSITIONS, row, self._empty_page))
        current: int = _ENTRY.unpack_from(entries, offset)[0]
        _ENTRY.pack_into(entries, offset, NOWHERE if only_if_placed and current < 0 else target)
        self._journal.put(Table.POSITIONS, row, entries)
        return current

    def fill(self, blocks: Ints, partitions: Ints) -> None:
        """Write whole pages: any other block on them is left in no partition."""
        order = np.argsort(blocks)
        blocks, partitions = blocks[order], partitions[order]
        pages, starts = np.unique(blocks // _PAGE_BLOCKS, return_index=True)
        for page, start, end in zip(pages, starts, [*starts[1:], len(blocks)], strict=False):
            entries = np.full(_PAGE_BLOCKS, NOWHERE, "<i2")
            entries[blocks[start:end] % _PAGE_BLOCKS] = partitions[start:end]
            self._journal.put(Table.POSITIONS, self._row(int(page)), entries.tobytes())
