"""Cuts what a client sends into messages, without I/O.

A client sends its flags, then options, then requests. Only the answer to an option tells whether
requests come next, so the caller takes one message at a time, and says which kind it expects.
"""

import struct
from dataclasses import dataclass, field

from twinveil.frontends.nbd.wire import (
    MAX_PAYLOAD_BYTES,
    OPTION_MAGIC,
    REQUEST_MAGIC,
    Command,
    ProtocolError,
)

_FLAGS = struct.Struct(">I")
_OPTION = struct.Struct(">QII")
_REQUEST = struct.Struct(">IHHQQI")

MAX_OPTION_BYTES = 2**16


@dataclass(frozen=True, slots=True)
class ClientFlags:
    flags: int


@dataclass(frozen=True, slots=True)
class Option:
    type: int
    data: bytes | None  # None if it was too long to keep


@dataclass(frozen=True, slots=True)
class Request:
    flags: int
    command: int
    cookie: int
    offset: int
    length: int
    data: bytes = field(default=b"", repr=False)  # of a write, unless it was too long to keep


class Parser:
    """Holds at most one message and the last piece fed, if each message is taken when whole."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._greeted = False
        self._skip_bytes = 0

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next_in_handshake(self) -> ClientFlags | Option | None:
        """None means that more bytes are needed."""
        if not self._greeted:
            if len(self._buffer) < _FLAGS.size:
                return None
            self._greeted = True
            return ClientFlags(*_FLAGS.unpack(self._take(0, _FLAGS.size)))
        if len(self._buffer) < _OPTION.size:
            return None
        magic, option, length = _OPTION.unpack_from(self._buffer)
        if magic != OPTION_MAGIC:
            raise ProtocolError("an option has the wrong magic number")
        if length > MAX_OPTION_BYTES:
            return Option(option, None) if self._skip(_OPTION.size, length) else None
        if len(self._buffer) < _OPTION.size + length:
            return None
        return Option(option, self._take(_OPTION.size, length))

    def next_request(self) -> Request | None:
        """None means that more bytes are needed."""
        if len(self._buffer) < _REQUEST.size:
            return None
        magic, flags, command, cookie, offset, length = _REQUEST.unpack_from(self._buffer)
        if magic != REQUEST_MAGIC:
            raise ProtocolError("a request has the wrong magic number")
        payload_bytes = length if command == Command.WRITE else 0
        if payload_bytes > MAX_PAYLOAD_BYTES:
            skipped = self._skip(_REQUEST.size, payload_bytes)
            return Request(flags, command, cookie, offset, length) if skipped else None
        if len(self._buffer) < _REQUEST.size + payload_bytes:
            return None
        data = self._take(_REQUEST.size, payload_bytes)
        return Request(flags, command, cookie, offset, length, data)

    def _take(self, header_bytes: int, body_bytes: int) -> bytes:
        end = header_bytes + body_bytes
        with memoryview(self._buffer) as view:
            body = bytes(view[header_bytes:end])
        del self._buffer[:end]
        return body

    def _skip(self, header_bytes: int, body_bytes: int) -> bool:
        """Drop a body as it arrives. The header stays until all of the body has gone."""
        self._skip_bytes = self._skip_bytes or body_bytes
        here_bytes = min(self._skip_bytes, len(self._buffer) - header_bytes)
        self._skip_bytes -= here_bytes
        del self._buffer[header_bytes if self._skip_bytes else 0 : header_bytes + here_bytes]
        return not self._skip_bytes
