"""The protocol's numbers, and the bytes that a server sends. Names follow the specification."""

import struct
from enum import IntEnum, IntFlag

OPTION_MAGIC = int.from_bytes(b"IHAVEOPT")
REQUEST_MAGIC = 0x25609513
_OPTION_REPLY_MAGIC = 0x3E889045565A9
_SIMPLE_REPLY_MAGIC = 0x67446698
_STRUCTURED_REPLY_MAGIC = 0x668E33EF
_LAST_CHUNK = 1 << 0

# What the specification tells clients to stay within when they have not asked for the limit.
MAX_PAYLOAD_BYTES = 2**25


class ProtocolError(Exception):
    """The client broke a rule for which the protocol has no error reply, so the server hangs up."""


class HandshakeFlag(IntFlag):
    FIXED_NEWSTYLE = 1 << 0
    NO_ZEROES = 1 << 1


class OptionType(IntEnum):
    EXPORT_NAME = 1
    ABORT = 2
    LIST = 3
    INFO = 6
    GO = 7
    STRUCTURED_REPLY = 8


class ReplyType(IntEnum):
    ACK = 1
    SERVER = 2
    INFO = 3
    ERR_UNSUP = 2**31 + 1
    ERR_INVALID = 2**31 + 3
    ERR_UNKNOWN = 2**31 + 6
    ERR_TOO_BIG = 2**31 + 9


class ChunkType(IntEnum):
    NONE = 0
    OFFSET_DATA = 1
    ERROR = 2**15 + 1


class InfoType(IntEnum):
    EXPORT = 0
    BLOCK_SIZE = 3


class TransmissionFlag(IntFlag):
    HAS_FLAGS = 1 << 0
    READ_ONLY = 1 << 1
    SEND_FLUSH = 1 << 2
    SEND_FUA = 1 << 3
    SEND_TRIM = 1 << 5
    SEND_WRITE_ZEROES = 1 << 6
    CAN_MULTI_CONN = 1 << 8


class Command(IntEnum):
    READ = 0
    WRITE = 1
    DISC = 2
    FLUSH = 3
    TRIM = 4
    WRITE_ZEROES = 6


class CommandFlag(IntEnum):
    FUA = 1 << 0
    NO_HOLE = 1 << 1


class Errno(IntEnum):
    """Fixed by the protocol, whatever the host's own numbers are."""

    OK = 0
    EPERM = 1
    EIO = 5
    EINVAL = 22
    ENOSPC = 28
    ESHUTDOWN = 108


HANDSHAKE_FLAGS = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES
GREETING = struct.pack(">8sQH", b"NBDMAGIC", OPTION_MAGIC, HANDSHAKE_FLAGS)


def option_reply(option: int, reply: ReplyType, data: bytes = b"") -> bytes:
    return struct.pack(">QIII", _OPTION_REPLY_MAGIC, option, reply, len(data)) + data


def simple_reply(cookie: int, error: Errno) -> bytes:
    """The data of a successful read follows it."""
    return struct.pack(">IIQ", _SIMPLE_REPLY_MAGIC, error, cookie)


def structured_read_reply(cookie: int, error: Errno, offset: int, length: int) -> bytes:
    """The whole reply as one chunk. The data of a successful read follows it."""
    if error:
        kind, fields, length = ChunkType.ERROR, struct.pack(">IH", error, 0), 0
    elif length:
        kind, fields = ChunkType.OFFSET_DATA, struct.pack(">Q", offset)
    else:
        kind, fields = ChunkType.NONE, b""
    head = _STRUCTURED_REPLY_MAGIC, _LAST_CHUNK, kind, cookie, len(fields) + length
    return struct.pack(">IHHQI", *head) + fields
