"""Pads: AES-256-CTR keystream from a 12-byte tweak and a big-endian 4-byte counter from zero.

A native kernel makes them where there is one. Otherwise numpy and `cryptography` do.
"""

import threading

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from twinveil_checksum.native.choice import chosen
from twinveil_protocol.wire.arrays import Ints, Mask, Rows, as_buffer
from twinveil_protocol.wire.limits import TWEAK_BYTES

_TILE_BYTES = 2**19  # small enough for the CPU's cache, large enough to take the GIL rarely


class PadKey:
    """Makes pads of one width. Safe to share between threads."""

    def __init__(self, key: bytes, width_bytes: int) -> None:
        self.width_bytes = width_bytes
        self._key = bytes(key)
        self._kernel = chosen().pads
        self._numpy = NumpyPads(key, width_bytes)

    def pads(self, tweaks: Rows, wanted: Mask | None = None) -> Rows:
        """One pad for each tweak. Those not `wanted` come out as zeros, for the same work."""
        if self._kernel is None:
            return self._numpy.pads(tweaks, wanted)
        count = len(tweaks)
        pads = np.zeros((count, self.width_bytes), np.uint8)
        worn = np.ones(count, np.bool_) if wanted is None else wanted
        self._kernel.library.add_pads(
            self._kernel.name, self._key, tweaks, worn, np.arange(count), pads
        )
        return pads

    def apply(self, tweaks: Rows, slots: Rows) -> None:
        """XOR a pad onto each slot, in place."""
        if self._kernel is None:
            self._numpy.apply(tweaks, slots)
        else:
            self.add(tweaks, np.ones(len(slots), np.bool_), np.arange(len(slots)), slots)

    def add(self, tweaks: Rows, worn: Mask, rows: Ints, into: Rows) -> None:
        """XOR pad i into `into[rows[i]]` if it is worn, with the same work if it is not.

        `rows` is in ascending order.
        """
        if into.shape[1:] != (self.width_bytes,):
            raise ValueError(f"slots must have shape (n, {self.width_bytes}), not {into.shape}")
        if self._kernel is None:
            self._numpy.add(tweaks, worn, rows, into)
        else:
            self._kernel.library.add_pads(self._kernel.name, self._key, tweaks, worn, rows, into)


class NumpyPads:
    """The reference for the native kernels, and the fallback. Its methods are `PadKey`'s."""

    def __init__(self, key: bytes, width_bytes: int) -> None:
        self._width_bytes = width_bytes
        self._tile_rows = max(1, _TILE_BYTES // width_bytes)
        # ECB over counter blocks is CTR, and serves a whole batch of tweaks in one call.
        self._cipher = Cipher(algorithms.AES256(key), modes.ECB())
        self._local = threading.local()
        self._blocks = -(-width_bytes // 16)
        counters = np.zeros((self._blocks, 4), ">u4")
        counters[:, 3] = np.arange(self._blocks)
        self._counters = counters.reshape(-1).view(np.uint64)

    def _encryptor(self) -> CipherContext:
        if not hasattr(self._local, "encryptor"):
            self._local.encryptor = self._cipher.encryptor()
        encryptor: CipherContext = self._local.encryptor
        return encryptor

    def pads(self, tweaks: Rows, wanted: Mask | None = None) -> Rows:
        count = len(tweaks)
        first_blocks = np.zeros((count, 16), np.uint8)
        first_blocks[:, :TWEAK_BYTES] = tweaks
        blocks = first_blocks.view("V16").repeat(self._blocks, axis=1).view(np.uint64)
        blocks |= self._counters
        pads = np.empty((count + 1, self._blocks * 16), np.uint8)  # the last row is scratch
        self._encryptor().update_into(as_buffer(blocks.view(np.uint8)), as_buffer(pads))
        if wanted is not None:
            pads[np.where(wanted, count, np.arange(count))] = 0
        return pads[:count, : self._width_bytes]

    def apply(self, tweaks: Rows, slots: Rows) -> None:
        for start in range(0, len(slots), self._tile_rows):
            tile = slice(start, start + self._tile_rows)
            slots[tile] ^= self.pads(tweaks[tile])

    def add(self, tweaks: Rows, worn: Mask, rows: Ints, into: Rows) -> None:
        counts = np.bincount(rows)
        starts = counts.cumsum() - counts
        for count in sorted(set(counts.tolist()) - {0}):
            (alike,) = (counts == count).nonzero()
            step = max(1, self._tile_rows // count)
            for first in range(0, len(alike), step):
                tile = alike[first : first + step]
                picked = (starts[tile] + np.arange(count)[:, None]).ravel()
                pads = self.pads(tweaks[picked], worn[picked]).reshape(count, len(tile), -1)
                into[tile] ^= np.bitwise_xor.reduce(pads, axis=0) if count > 1 else pads[0]
