"""Which partition each block of a load goes to.

Block i's draw is the ith 64 bits of a keystream. Its remainder by P is the partition, and the rest
ranks the block within it. So one durable secret fixes the whole deal, and none of it need be held.
"""

from collections.abc import Iterator

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from twinveil_protocol.wire.arrays import Ints

_RUN_BLOCKS = 2**16  # whole pages of the position map
_HELD_BLOCKS = 2**21


class Deal:
    def __init__(self, deal_key: bytes, blocks: int, partitions: int) -> None:
        self._cipher = Cipher(algorithms.AES256(deal_key), modes.CTR(bytes(16)))
        self._blocks = blocks
        self._partitions = partitions
        self._hands: dict[int, Ints] = {}

    def _draws(self) -> Iterator[tuple[Ints, Ints, NDArray[np.uint64]]]:
        keystream = self._cipher.encryptor()
        for first in range(0, self._blocks, _RUN_BLOCKS):
            blocks = np.arange(first, min(self._blocks, first + _RUN_BLOCKS))
            draws = np.frombuffer(keystream.update(bytes(8 * len(blocks))), "<u8")
            yield blocks, (draws % np.uint64(self._partitions)).astype(np.int64), draws

    def runs(self) -> Iterator[tuple[Ints, Ints]]:
        """All blocks in order, a run at a time, with their partitions."""
        return ((blocks, partitions) for blocks, partitions, _ in self._draws())

    def hand(self, partition: int) -> Ints:
        """A partition's blocks, in a uniformly random order that is the same each time.

        One pass over the draws serves as many of the following partitions as fit in memory.
        """
        if partition not in self._hands:
            width = max(1, _HELD_BLOCKS * self._partitions // self._blocks)
            end, found = min(self._partitions, partition + width), []
            for run in self._draws():
                wanted = (run[1] >= partition) & (run[1] < end)
                found.append([column[wanted] for column in run])
            blocks, homes, draws = map(np.concatenate, zip(*found, strict=True))
            order = np.lexsort((draws, homes))
            cuts = np.searchsorted(homes[order], np.arange(partition + 1, end))
            self._hands = dict(enumerate(np.split(blocks[order], cuts), partition))
        return self._hands[partition]
