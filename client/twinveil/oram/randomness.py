"""All the client's random choices, drawn from one source that a simulation can seed."""

import os
from collections.abc import Callable

import numpy as np

from twinveil_protocol.crypto.permutation import Ranks, by_rank
from twinveil_protocol.wire.arrays import Ints

_REFILL_BYTES = 4096


class Randomness:
    def __init__(self, source: Callable[[int], bytes] = os.urandom) -> None:
        self._source = source
        self._buffer = b""
        self._used = 0

    def take(self, count: int) -> bytes:
        if self._used + count > len(self._buffer):
            self._buffer, self._used = self._source(max(count, _REFILL_BYTES)), 0
        self._used += count
        return self._buffer[self._used - count : self._used]

    def below(self, bound: int) -> int:
        """Uniform to within bound / 2^128, with no loop whose length could vary."""
        return int.from_bytes(self.take(16)) % bound

    def ranks(self, count: int) -> Ranks:
        return np.frombuffer(self.take(8 * count), "<u8")

    def order(self, count: int) -> Ints:
        """A uniform permutation of range(count)."""
        return by_rank(self.ranks(count), lambda: self.ranks(count))
