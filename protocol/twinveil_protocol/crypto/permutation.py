"""The shuffle's permutation, defined here so that no library's generator has a say in it."""

from collections.abc import Callable

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from twinveil_protocol.wire.arrays import Ints

Ranks = NDArray[np.uint64]


def permutation(key: bytes, count: int) -> Ints:
    """Entry i is the place in the line-up of the slot that goes to offset i.

    Place j is ranked by block j of the key's AES-256-CTR keystream, read as a big-endian number.
    AES is a permutation, so there are no ties.
    """
    stream = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()
    ranks = np.frombuffer(stream.update(bytes(16 * count)), ">u8").reshape(count, 2)
    return by_rank(ranks[:, 0].astype(np.uint64), lambda: ranks[:, 1])


def by_rank(ranks: Ranks, tie_breakers: Callable[[], Ranks]) -> Ints:
    """The order that sorts `ranks`. Ties are so rare that the slower sort for them can wait."""
    order = ranks.argsort()
    in_order = ranks[order]
    if (in_order[1:] == in_order[:-1]).any():
        order = np.lexsort((tie_breakers(), ranks))
    return order.astype(np.int64, copy=False)
