import hashlib
import random

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from twinveil_checksum.native.choice import NUMPY, PAD_KERNELS, VARIABLE, usable
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.crypto.pads import PadKey
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.wire.arrays import as_rows

KEY = bytes(range(32))


@pytest.fixture(params=[NUMPY, *(name for name in PAD_KERNELS if name in usable()[0])])
def each_kernel(request, monkeypatch):
    monkeypatch.setenv(VARIABLE, request.param)


def keystream(key, first_block, length):
    return Cipher(algorithms.AES(key), modes.CTR(first_block)).encryptor().update(bytes(length))


@pytest.mark.parametrize("width", [1088, 1089, 4160, 2**20 + 64])
def test_a_pad_is_ctr_keystream(width, each_kernel):
    tweaks = as_rows(random.Random(width).randbytes(12 * 3), 12)
    slots = np.zeros((3, width), np.uint8)
    PadKey(KEY, width).apply(tweaks, slots)
    for tweak, slot in zip(tweaks, slots, strict=True):
        assert slot.tobytes() == keystream(KEY, tweak.tobytes() + bytes(4), width)


def test_unwanted_pads_are_zero(each_kernel):
    tweaks, key = as_rows(bytes(range(36)), 12), PadKey(KEY, 1088)
    pads = key.pads(tweaks, np.array([True, False, True]))
    assert (pads[[0, 2]] == key.pads(tweaks)[[0, 2]]).all()
    assert not pads[1].any()


def test_the_permutation_sorts_keystream_blocks():
    stream = keystream(KEY, bytes(16), 16 * 500)
    expected = sorted(range(500), key=lambda place: stream[16 * place : 16 * place + 16])
    assert permutation(KEY, 500).tolist() == expected


def test_the_level_hash_is_as_documented():
    digest = LevelHash(b"v" * 16, 1, 258)
    digest.add_checksums(as_rows(b"a" * 16 + b"b" * 16, 16))
    layout = b"twinveil level 1" + b"v" * 16 + b"\1\0\0\0" + b"\2\1\0\0" + b"a" * 16 + b"b" * 16
    assert digest.finish() == hashlib.sha256(layout).digest()
