"""Each native kernel beside the numpy code, and that beside the checksum written plainly."""

import os
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar
from unittest import mock

import numpy as np
from numpy.typing import NDArray

from bench.context import Bench
from bench.results import Result, Table, Target, Verdict
from bench.workload import BLOCK_BYTES
from twinveil_checksum import KEY_BYTES, Checksum
from twinveil_checksum.native.choice import CHECKSUM_KERNELS, NUMPY, PAD_KERNELS, VARIABLE, usable
from twinveil_protocol.crypto.pads import PadKey
from twinveil_protocol.wire.arrays import Rows
from twinveil_protocol.wire.limits import SLOT_OVERHEAD_BYTES, TWEAK_BYTES

T = TypeVar("T")
Speeds = dict[str, float]  # MB/s, by kernel

TARGETS = {
    "kernel": Target("checksum in numpy", "≥ 3 x a plain AND/XOR/popcount numpy version"),
}
if "gfni" in usable()[0]:
    TARGETS["gfni"] = Target("checksum with GFNI", "≥ 15 x the checksum in numpy")
_WIDTH = BLOCK_BYTES + SLOT_OVERHEAD_BYTES
_BATCHES = (32, 96, 256)  # the last is a merge's tile
_PAD_SHAPES = ((1, 15), (256, 1), (256, 15))  # slots, and pads on each
_PLAIN = "plain"


def _matrix_rows(checksum: Checksum) -> NDArray[np.uint64]:
    columns = checksum.matrix.columns(0, _WIDTH).reshape(8 * _WIDTH, -1)
    bits = np.unpackbits(columns, axis=1, bitorder="little")
    return np.ascontiguousarray(np.packbits(bits.T, axis=1, bitorder="little")).view(np.uint64)


def _plain(matrix: NDArray[np.uint64], slots: Rows) -> Rows:
    """A slot at a time, which keeps the matrix and the product in the processor's cache."""
    folded = np.array([np.bitwise_xor.reduce(matrix & x, axis=1) for x in slots.view(np.uint64)])
    return np.packbits(np.bitwise_count(folded) & 1, axis=1, bitorder="little")


def _on_each(kernels: Sequence[str], make: Callable[[], T]) -> dict[str, T]:
    """One object for numpy, and one for each of `kernels` that this machine has."""
    made = {}
    for name in (NUMPY, *(x for x in reversed(kernels) if x in usable()[0])):
        with mock.patch.dict(os.environ, {VARIABLE: name}):
            made[name] = make()
    return made


def _speeds(calls: dict[str, Callable[[], Rows]], size_bytes: int, turns: int) -> Speeds:
    """From the median CPU time of calls made in turn, so that other load falls on all alike."""
    if len({call().tobytes() for call in calls.values()}) != 1:
        raise RuntimeError("the kernels disagree")
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            began = time.thread_time()
            call()
            seconds[name].append(time.thread_time() - began)
    return {name: size_bytes / statistics.median(times) / 1e6 for name, times in seconds.items()}


def _random_rows(count: int, width: int) -> Rows:
    return np.random.default_rng().integers(0, 256, (count, width), np.uint8)


def _checksum_speeds(count: int, turns: int) -> Speeds:
    checksums = _on_each(CHECKSUM_KERNELS, partial(Checksum, os.urandom(KEY_BYTES), _WIDTH))
    slots = _random_rows(count, _WIDTH)
    calls: dict[str, Callable[[], Rows]] = {
        _PLAIN: partial(_plain, _matrix_rows(checksums[NUMPY]), slots),
        **{name: partial(checksum.many, slots) for name, checksum in checksums.items()},
    }
    return _speeds(calls, slots.nbytes, turns)


def _pad_speeds(count: int, depth: int, turns: int) -> Speeds:
    keys = _on_each(PAD_KERNELS, partial(PadKey, os.urandom(KEY_BYTES), _WIDTH))
    tweaks, rows = _random_rows(count * depth, TWEAK_BYTES), np.arange(count).repeat(depth)
    worn = np.arange(len(rows)) % 3 < 2

    def add(key: PadKey, slots: Rows) -> Rows:
        key.add(tweaks, worn, rows, slots)
        return slots

    calls: dict[str, Callable[[], Rows]] = {
        name: partial(add, key, np.zeros((count, _WIDTH), np.uint8)) for name, key in keys.items()
    }
    return _speeds(calls, len(rows) * _WIDTH, turns)


def _table(title: str, cases: dict[str, Speeds]) -> Table:
    rows = [
        [case, *(f"{speed:,.0f} ({speed / speeds[NUMPY]:.1f} x)" for speed in speeds.values())]
        for case, speeds in cases.items()
    ]
    return Table([title, *(f"{name}, MB/s" for name in next(iter(cases.values())))], rows)


async def run(bench: Bench) -> Result:
    turns = bench.pick(100, 2)
    sums = {str(count): _checksum_speeds(count, turns) for count in _BATCHES}
    pads = {f"{n} x {depth}": _pad_speeds(n, depth, turns) for n, depth in _PAD_SHAPES}
    tile, plain = sums[str(_BATCHES[-1])], max(speeds[_PLAIN] for speeds in sums.values())

    def verdict(speed: float, base: float, goal: int) -> Verdict:
        return Verdict(f"{speed:,.0f} MB/s, which is {speed / base:.1f} x", speed >= goal * base)

    verdicts = {"kernel": verdict(tile[NUMPY], plain, 3)}
    if "gfni" in tile:
        verdicts["gfni"] = verdict(max(tile["gfni"], tile.get("gfni-512", 0)), tile[NUMPY], 15)
    return Result(
        {"checksum_mb_per_second": sums, "pads_mb_per_second": pads},
        [_table("checksum: slots at once", sums), _table("pads: slots x pads on each", pads)],
        verdicts,
    )
