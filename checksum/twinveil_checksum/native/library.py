"""Calls into the compiled library. ctypes releases the GIL for each call."""

import ctypes
from ctypes import POINTER, c_char_p, c_size_t, c_void_p
from os import PathLike

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]


class Rows(ctypes.Structure):
    """The `Rows` of kernels.h. It does not keep its array alive."""

    _fields_ = (("data", c_void_p), *((x, c_size_t) for x in ("size", "count", "width", "stride")))


_BUFFER = (c_void_p, c_size_t)
_ROWS = POINTER(Rows)


class Library:
    """Raises OSError if `path` is not a library for this machine, made from these sources."""

    def __init__(self, path: PathLike[str], source_digest: str) -> None:
        self.c = ctypes.CDLL(str(path))
        digest = getattr(self.c, "twinveil_source_digest", None)
        if digest is not None:
            digest.restype = c_char_p
        if digest is None or digest() != source_digest.encode():
            raise OSError("it was compiled from other sources")
        self.c.twinveil_has_kernel.argtypes = (c_char_p,)
        self.c.twinveil_add_checksums.argtypes = (c_char_p, *_BUFFER, _ROWS, *_BUFFER)
        self.c.twinveil_add_pads.argtypes = (c_char_p, *_BUFFER, _ROWS, *_BUFFER, *_BUFFER, _ROWS)
        self.c.twinveil_add_checksums.restype = self.c.twinveil_add_pads.restype = c_char_p

    def has(self, kernel: str) -> bool:
        return bool(self.c.twinveil_has_kernel(kernel.encode()))

    def checksums(self, kernel: str, columns: Bytes, rows: Bytes) -> Bytes:
        """Return, for each row, the XOR of the `columns` of its set bits."""
        columns, rows = np.ascontiguousarray(columns), _in_rows(rows)
        sums = np.zeros((len(rows), 16), np.uint8)
        _check(
            self.c.twinveil_add_checksums(
                kernel.encode(), *_buffer(columns), _rows(rows), *_buffer(sums)
            )
        )
        return sums

    def add_pads(
        self,
        kernel: str,
        key: bytes,
        tweaks: Bytes,
        worn: NDArray[np.bool_],
        places: NDArray[np.int64],
        into: Bytes,
    ) -> None:
        """XOR pad i into `into[places[i]]` if it is worn, with the same work if it is not."""
        if not into.flags.writeable:
            raise ValueError("the rows must be writable, but the array is read-only")
        tweaks, target = _in_rows(tweaks), _in_rows(into)
        worn = np.ascontiguousarray(worn, np.bool_)
        places = np.array(places, np.int64)  # a copy, which cannot change once it is checked
        pads = (key, len(key), _rows(tweaks), *_buffer(worn), *_buffer(places))
        _check(self.c.twinveil_add_pads(kernel.encode(), *pads, _rows(target)))
        if target is not into:
            into[:] = target


def _in_rows(array: Bytes) -> Bytes:
    """The array itself if its rows are unbroken and in ascending order, or else a copy."""
    if array.dtype != np.uint8 or array.ndim != 2:
        raise ValueError(f"rows must be a 2-D uint8 array, not {array.ndim}-D {array.dtype}")
    stride, step = array.strides
    return array if step == 1 and stride >= array.shape[1] else array.copy()


def _rows(array: Bytes) -> Rows:
    count, width = array.shape
    stride = array.strides[0] if count > 1 else width  # numpy's is arbitrary if it is not used
    return Rows(array.ctypes.data, count and (count - 1) * stride + width, count, width, stride)


def _buffer(array: NDArray[np.generic]) -> tuple[int, int]:
    return array.ctypes.data, array.nbytes


def _check(problem: bytes | None) -> None:
    if problem is not None:
        raise ValueError(problem.decode())
