"""Feeds a native checksum kernel the matrix, in tiles that bound the memory that it takes."""

import numpy as np

from twinveil_checksum.matrix import Matrix
from twinveil_checksum.native.choice import Kernel
from twinveil_checksum.native.library import Bytes

_TILE_BYTES = 2**14 + 64
# Columns take 128 bytes for each input byte. Tiles past these are expanded again by every call.
_KEPT_TILES = 8


class NativeKernel:
    """Holds the columns of the first tiles of a row."""

    def __init__(self, matrix: Matrix, kernel: Kernel) -> None:
        self._matrix = matrix
        self._kernel = kernel
        self._starts = range(0, matrix.width_bytes, _TILE_BYTES)
        self._kept = {start: self._columns(start) for start in self._starts[:_KEPT_TILES]}

    def apply(self, rows: Bytes) -> Bytes:
        sums = np.zeros((len(rows), 16), np.uint8)
        for start in self._starts:
            columns = self._kept[start] if start in self._kept else self._columns(start)
            tile = rows[:, start : start + _TILE_BYTES]
            sums ^= self._kernel.library.checksums(self._kernel.name, columns, tile)
        return sums

    def _columns(self, start: int) -> Bytes:
        return self._matrix.columns(start, min(start + _TILE_BYTES, self._matrix.width_bytes))
