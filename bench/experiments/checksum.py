"""The checksum kernel, beside the same product written plainly in numpy."""

import os
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bench.context import Bench
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil_checksum import KEY_BYTES, Checksum
from twinveil_protocol.wire.limits import SLOT_OVERHEAD_BYTES

TARGETS = {"kernel": Target("checksum kernel", "≥ 3 x a plain AND/XOR/popcount numpy version")}
_WIDTH = BLOCK_BYTES + SLOT_OVERHEAD_BYTES
_BATCHES = (32, 96, 256)  # the last is a merge's tile


def _matrix_rows(checksum: Checksum) -> NDArray[np.uint64]:
    columns = checksum.matrix.columns(0, _WIDTH).reshape(8 * _WIDTH, -1)
    bits = np.unpackbits(columns, axis=1, bitorder="little")
    return np.ascontiguousarray(np.packbits(bits.T, axis=1, bitorder="little")).view(np.uint64)


def _plain(matrix: NDArray[np.uint64], slots: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """A slot at a time, which keeps the matrix and the product in the processor's cache."""
    folded = np.array([np.bitwise_xor.reduce(matrix & x, axis=1) for x in slots.view(np.uint64)])
    return np.packbits(np.bitwise_count(folded) & 1, axis=1, bitorder="little")


async def run(bench: Bench) -> Result:
    checksum = Checksum(os.urandom(KEY_BYTES), _WIDTH)
    kernels: dict[str, Callable[[NDArray[np.uint8]], NDArray[np.uint8]]] = {
        "kernel": checksum.many,
        "plain": partial(_plain, _matrix_rows(checksum)),
    }
    speeds: dict[str, list[float]] = {name: [] for name in kernels}
    for count in _BATCHES:
        slots = np.random.default_rng().integers(0, 256, (count, _WIDTH), np.uint8)
        if not np.array_equal(kernels["kernel"](slots), kernels["plain"](slots)):
            raise RuntimeError("the two versions disagree")
        for name, kernel in kernels.items():
            times = timeit.repeat(partial(kernel, slots), number=1, repeat=bench.pick(40, 2))
            speeds[name].append(slots.nbytes / min(times) / 1e6)
    rows = [
        [str(count), f"{fast:,.0f}", f"{plain:,.0f}", f"{fast / plain:.1f}"]
        for count, fast, plain in zip(_BATCHES, *speeds.values(), strict=True)
    ]
    fast, plain = speeds["kernel"][-1], max(speeds["plain"])
    measured = f"{fast:,.0f} MB/s, which is {fast / plain:.1f} x"
    return Result(
        {"slots": _BATCHES, "mb_per_second": speeds},
        [Table(["slots at once", "kernel, MB/s", "plain, MB/s", "ratio"], rows)],
        {"kernel": Verdict(measured, fast >= 3 * plain)},
    )
