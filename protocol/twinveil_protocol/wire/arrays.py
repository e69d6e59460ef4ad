"""Slots and offsets as numpy arrays, and their fixed-width form in messages."""

import numpy as np
from numpy.typing import NDArray

from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.limits import OFFSET_BYTES

Buffer = bytes | bytearray | memoryview
Rows = NDArray[np.uint8]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_rows(data: Buffer, width_bytes: int) -> Rows:
    return np.frombuffer(data, np.uint8).reshape(-1, width_bytes)


def as_buffer(rows: Rows) -> memoryview:
    return rows.reshape(-1).data


def pack_offsets(offsets: Ints) -> bytes:
    return offsets.astype("<u4").tobytes()


def unpack_offsets(data: bytes) -> Ints:
    if len(data) % OFFSET_BYTES:
        raise ProtocolError("a list of offsets ends in the middle of one")
    return np.frombuffer(data, "<u4").astype(np.int64)


def pack_bitmap(mask: Mask) -> bytes:
    return np.packbits(mask).tobytes()


def unpack_bitmap(data: bytes, count: int) -> Mask:
    if len(data) != -(-count // 8):
        raise ProtocolError(f"a bitmap of {len(data)} bytes cannot describe {count} slots")
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count).view(np.bool_)
