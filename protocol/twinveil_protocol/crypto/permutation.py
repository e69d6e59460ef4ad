"""The shuffle's permutation, defined here so that no library's generator has a say in it."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from twinveil_protocol.wire.arrays import Ints


def permutation(key: bytes, count: int) -> Ints:
    """Entry i is the place in the line-up of the slot that goes to offset i.

    Place j is ranked by block j of the key's AES-256-CTR keystream, read as a big-endian number.
    AES is a permutation, so there are no ties.
    """
    stream = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()
    ranks = np.frombuffer(stream.update(bytes(16 * count)), ">u8").reshape(count, 2)
    return np.lexsort((ranks[:, 1], ranks[:, 0])).astype(np.int64)
