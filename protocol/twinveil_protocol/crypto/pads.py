"""Pads: AES-256-CTR keystream from a 12-byte tweak and a big-endian 4-byte counter from zero."""

import threading

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from twinveil_protocol.wire.arrays import Mask, Rows, as_buffer
from twinveil_protocol.wire.limits import TWEAK_BYTES

_TILE_BYTES = 2**19  # small enough for the CPU's cache, large enough to take the GIL rarely


class PadKey:
    """Makes pads of one width. Safe to share between threads."""

    def __init__(self, key: bytes, width_bytes: int) -> None:
        self.width_bytes = width_bytes
        self.tile_rows = max(1, _TILE_BYTES // width_bytes)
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
        """One pad for each tweak. Those not `wanted` come out as zeros, for the same work."""
        count = len(tweaks)
        first_blocks = np.zeros((count, 16), np.uint8)
        first_blocks[:, :TWEAK_BYTES] = tweaks
        blocks = first_blocks.view("V16").repeat(self._blocks, axis=1).view(np.uint64)
        blocks |= self._counters
        pads = np.empty((count + 1, self._blocks * 16), np.uint8)  # the last row is scratch
        self._encryptor().update_into(as_buffer(blocks.view(np.uint8)), as_buffer(pads))
        if wanted is not None:
            pads[np.where(wanted, count, np.arange(count))] = 0
        return pads[:count, : self.width_bytes]

    def apply(self, tweaks: Rows, slots: Rows) -> None:
        """XOR a pad onto each slot, in place."""
        for start in range(0, len(slots), self.tile_rows):
            tile = slice(start, start + self.tile_rows)
            slots[tile] ^= self.pads(tweaks[tile])
