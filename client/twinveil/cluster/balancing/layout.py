"""Block q·D + j is row q of shard (j + PRF(q)) mod D.

So each shard has exactly one block of every row, and nobody without the key can choose blocks that
crowd one shard.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from twinveil_protocol.wire.arrays import Ints


class Layout:
    def __init__(self, key: bytes, shards: int, block_bytes: int) -> None:
        self.shards = shards
        self.block_bytes = block_bytes
        self._cipher = Cipher(algorithms.AES(key), modes.ECB())

    def turns(self, rows: Ints) -> Ints:
        """PRF(q) mod D. It is taken from 64 bits, so no shard is measurably likelier."""
        inputs = np.zeros((len(rows), 2), "<u8")
        inputs[:, 0] = rows
        outputs = np.frombuffer(self._cipher.encryptor().update(inputs.tobytes()), "<u8")
        return np.asarray(outputs[::2] % np.uint64(self.shards), np.int64)

    def shards_of(self, blocks: Ints) -> Ints:
        return (blocks + self.turns(blocks // self.shards)) % self.shards

    def blocks_of(self, shard: int, rows: Ints) -> Ints:
        rows = rows.astype(np.int64)
        return rows * self.shards + (shard - self.turns(rows)) % self.shards
