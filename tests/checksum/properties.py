"""Holds native kernels to the numpy code on seeded cases.

`python -m tests.checksum.properties LIBRARY` does so for a library that was built with sanitizers.
"""

import ctypes
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

from twinveil_checksum import Checksum
from twinveil_checksum.native import choice, compiling
from twinveil_checksum.native.library import Rows
from twinveil_protocol.crypto.pads import PadKey

COUNTS = (0, 1, 2, 15, 16, 17, 31, 32, 33, 63, 64, 65, 255, 256, 257, 513)
WIDTHS = (1, 2, 15, 16, 17, 31, 32, 33, 127, 128, 129, 255, 256, 257, 289, 1089, 4160)
LAYOUTS = ("packed", "unaligned", "spaced", "reversed", "every other byte", "fortran")


def on(kernel, make, *arguments):
    with mock.patch.dict(os.environ, {choice.VARIABLE: kernel}):
        assert f": {kernel}" in str(choice.chosen())
        return make(*arguments)


def laid_out(rng, count, width, layout):
    """Random rows, and the buffer around them. It ends with them, so that an overrun is seen."""
    start = 0 if layout == "packed" else int(rng.integers(1, 32))
    step = 2 if layout == "every other byte" else 1
    stride = step * width + (0 if layout in ("packed", "unaligned") else int(rng.integers(1, 40)))
    size = start + (count and (count - 1) * stride + (width - 1) * step + 1)
    buffer = rng.integers(0, 256, size, np.uint8)
    strides = (1, max(1, count)) if layout == "fortran" else (stride, step)
    rows = np.lib.stride_tricks.as_strided(buffer[start:], (count, width), strides)
    return rows[::-1] if layout == "reversed" else rows, buffer


def cases(most_bytes):
    """Every count, width and layout occurs, in seeded combinations."""
    rng = np.random.default_rng(13)
    shapes = [(count, rng.choice(WIDTHS[:8])) for count in COUNTS]
    shapes += [(rng.choice(COUNTS[1:4]), width) for width in WIDTHS]
    shapes += [(rng.integers(300), rng.integers(1, 600)) for _ in range(30)]
    for seed, (count, width) in enumerate(shapes):
        yield seed, int(min(count, most_bytes // width)), int(width), LAYOUTS[seed % len(LAYOUTS)]


def check_checksums(kernel, most_bytes=2**20):
    for seed, count, width, layout in cases(most_bytes):
        rng = np.random.default_rng(seed)
        key, (rows, buffer) = rng.bytes(32), laid_out(rng, count, width, layout)
        before, rows.flags.writeable = buffer.copy(), False
        ours, theirs = (on(x, Checksum, key, width).many(rows) for x in (kernel, choice.NUMPY))
        assert np.array_equal(ours, theirs), (kernel, count, width, layout)
        assert np.array_equal(buffer, before)


def _pad_results(kernel, seed, count, width, layout):
    rng = np.random.default_rng(seed)
    key = on(kernel, PadKey, rng.bytes(32), width)
    tweaks, _ = laid_out(rng, count, 12, rng.choice(LAYOUTS))
    worn = (rng.random(2 * count) < 0.6)[::2]
    slots, around_slots = laid_out(rng, count, width, layout)
    key.apply(tweaks, slots)
    sums, around_sums = laid_out(rng, count // 5 + 1, width, layout)
    key.add(tweaks, worn, np.sort(rng.integers(len(sums), size=count)), sums)
    some = (key.pads(tweaks), key.pads(tweaks, worn)) if count else ()
    return [around_slots, around_sums, *some]


def check_pads(kernel, most_bytes=2**20):
    for case in cases(most_bytes):
        results = (_pad_results(x, *case) for x in (kernel, choice.NUMPY))
        for ours, theirs in zip(*results, strict=True):
            assert np.array_equal(ours, theirs), (kernel, *case)


def check_threads(kernel):
    rng = np.random.default_rng(4)
    is_checksum = kernel in choice.CHECKSUM_KERNELS
    make, width = (Checksum, 150) if is_checksum else (PadKey, 1089)
    batches = [
        rng.integers(0, 256, (n, 150 if is_checksum else 12), np.uint8) for n in range(1, 41)
    ]
    made = [on(x, make, bytes(range(32)), width) for x in (kernel, choice.NUMPY)]
    ours, theirs = (x.many if is_checksum else x.pads for x in made)
    with ThreadPoolExecutor(4) as pool:
        for batch, result in zip(batches, pool.map(ours, batches), strict=True):
            assert np.array_equal(result, theirs(batch))


def check_refusals(kernel):
    """Calls the C code directly, with one argument wrong each time."""
    c = choice.usable()[0][kernel].library.c
    data, most = np.ones(4096, np.uint8), ctypes.c_size_t(-1).value
    at, places = data.ctypes.data, np.array([0, 2, 3, -1, 0, 2**62], np.int64)
    place = places.ctypes.data
    bad_rows = [
        None,
        Rows(None, 48, 3, 16, 16),
        Rows(at, 47, 3, 16, 16),
        Rows(at, 15, 1, 16, 16),
        Rows(at, 48, 3, 16, 15),
        Rows(at, 48, 3, 0, 0),
        Rows(at, 48, 3, 16, most // 2 + 1),
        Rows(at, 48, most // 16 + 2, 16, 16),
    ]
    if kernel in choice.CHECKSUM_KERNELS:
        call, other = c.twinveil_add_checksums, b"aes-ni"
        good = [kernel.encode(), at + 2048, 2048, Rows(at, 48, 3, 16, 16), at + 64, 48]
        bad = {1: [None], 2: [0, 1920, 2047, 2049], 3: bad_rows, 4: [None], 5: [32, 47, 49]}
    else:
        call, other = c.twinveil_add_pads, b"portable"
        good = [kernel.encode(), at + 64, 32, Rows(at + 128, 24, 2, 12, 12), at + 256, 2]
        good += [place, 16, Rows(at, 48, 3, 16, 16)]
        bad = {
            1: [None],
            2: [0, 16, 33, 64],
            3: [None, Rows(at, 23, 2, 12, 12), Rows(at, 24, 2, 11, 12), Rows(at, 99, 2, 16, 16)],
            4: [None],
            5: [1, 3],
            6: [None, place + 1, place + 8, place + 24, place + 32],
            7: [8, 17, 24],
            8: [*bad_rows, Rows(at, 0, 0, 16, 16), Rows(at, most, 3, 2**37, 2**37)],
        }
    for index, values in (bad | {0: [None, b"", other]}).items():
        for value in values:
            assert call(*good[:index], value, *good[index + 1 :]), (index, value)
            assert (data == 1).all()
    data[2048] = 7
    assert call(*good) is None
    assert (data[:128] != 1).any()


def check(kernel, most_bytes=2**20):
    (check_checksums if kernel in choice.CHECKSUM_KERNELS else check_pads)(kernel, most_bytes)
    check_threads(kernel)
    check_refusals(kernel)


def main(library):
    compiling.LIBRARY = Path(library)
    kernels, problem = choice.usable()
    assert not problem
    for kernel in kernels:
        check(kernel, 2**14)
        print(kernel, flush=True)
    # The sanitizer must stop this: the buffer is a byte shorter than the library is told.
    rows, sums = np.zeros(4095, np.uint8), np.zeros(4096, np.uint8)
    told = Rows(rows.ctypes.data, 4096, 256, 16, 16)
    add = kernels["portable"].library.c.twinveil_add_checksums
    add(b"portable", sums.ctypes.data, 2048, told, sums.ctypes.data, 4096)


if __name__ == "__main__":
    main(*sys.argv[1:])
