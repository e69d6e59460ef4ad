"""Codewords: what is left of a slot once its pads are off.

A block's codeword is nonce, AES-GCM ciphertext, tag, and a tail chosen so that both clouds'
checksums of the whole are zero. A dummy's is all zeros. Both take the same work to make and open.
"""

import hmac
import struct
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from twinveil.oram.crypto.keys import Keys
from twinveil.oram.parameters import Parameters
from twinveil.oram.plans import NONCE_BYTES
from twinveil_checksum import Checksum, TailSolver
from twinveil_protocol.wire.arrays import Buffer, Ints, Rows
from twinveil_protocol.wire.limits import TAIL_BYTES

_DECOY = -1


class Codewords:
    def __init__(self, keys: Keys, parameters: Parameters) -> None:
        self._keys = keys
        self._width = parameters.slot_bytes
        self._ciphers: dict[int, AESGCM] = {}
        self.checksums = (
            [Checksum(keys.matrix(cloud), self._width) for cloud in (0, 1)]
            if parameters.clouds == 2
            else []
        )
        self._zeros = bytes(self._width - TAIL_BYTES)
        nonce, block = bytes(NONCE_BYTES), bytes(parameters.block_bytes)
        sound = nonce + self._cipher(_DECOY).encrypt(nonce, block, self._context(_DECOY))
        self._decoys = (sound[:-1] + bytes([sound[-1] ^ 1]), sound)  # one fails, and one opens

    def checksum(self, cloud: int) -> Checksum | None:
        return self.checksums[cloud] if self.checksums else None

    @cached_property
    def _solver(self) -> TailSolver:
        return TailSolver(*self.checksums)

    def _cipher(self, partition: int) -> AESGCM:
        if partition not in self._ciphers:
            self._ciphers[partition] = AESGCM(self._keys.seal(partition))
        return self._ciphers[partition]

    def _context(self, name: int) -> bytes:
        return self._keys.volume + struct.pack("<q", name)

    def seal(self, partition: int, names: Ints, blocks: Sequence[bytes], nonces: bytes) -> Rows:
        """Codewords with zero tails, which is how they stay on one cloud."""
        cipher, parts = self._cipher(partition), []
        for i, (name, block) in enumerate(zip(names.tolist(), blocks, strict=True)):
            nonce = nonces[i * NONCE_BYTES : (i + 1) * NONCE_BYTES]
            parts += [nonce, cipher.encrypt(nonce, block, self._context(name)), bytes(TAIL_BYTES)]
        rows = np.frombuffer(bytearray().join(parts), np.uint8).reshape(-1, self._width)
        rows &= np.where(names >= 0, 255, 0).astype(np.uint8)[:, None]
        return rows

    def tails(self, rows: Rows) -> Rows:
        self._solver.fill(rows)
        return rows[:, -TAIL_BYTES:]

    def open(self, partition: int, name: int, unverified: Buffer) -> bytes | None:
        """The block in a codeword without its tail, zeros for a dummy, or None if it is neither.

        In a dummy's place a decoy is unsealed, which fails just if the dummy is wrong. So a cloud
        that forges an answer cannot tell from the time of its rejection whether it was real.
        """
        decoy = self._decoys[hmac.compare_digest(unverified, self._zeros)]
        real = name >= 0
        sealed = memoryview((decoy, unverified)[real])
        cipher = (self._cipher(_DECOY), self._cipher(partition))[real]
        context = self._context(name if real else _DECOY)
        try:
            return cipher.decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:], context)
        except InvalidTag:
            return None
