"""A bare NBD client. It spells out the specification's numbers, to check the server's against."""

import asyncio
import contextlib
import struct
from collections.abc import AsyncIterator
from pathlib import Path

READ, WRITE, DISC, FLUSH, TRIM, ZERO = 0, 1, 2, 3, 4, 6
FUA, NO_HOLE = 1, 2
EPERM, EIO, EINVAL, ENOSPC, ESHUTDOWN = 1, 5, 22, 28, 108
FLAGS = struct.pack(">I", 3)


def option(number: int, data: bytes = b"") -> bytes:
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def request(
    command: int, offset: int = 0, length: int = 0, flags: int = 0, cookie: int = 0
) -> bytes:
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


class Client:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer
        self.size = 0
        self._read_lengths: list[int] = []
        self._replies = 0

    def send(self, command: int, offset: int = 0, what: int | bytes = 0, flags: int = 0) -> None:
        length, data = (what, b"") if isinstance(what, int) else (len(what), what)
        self.writer.write(request(command, offset, length, flags, len(self._read_lengths)) + data)
        self._read_lengths.append(length if command == READ else 0)

    async def reply(self) -> int | bytes:
        """The next in order: an error number, or else the data."""
        magic, error, cookie = struct.unpack(">IIQ", await self.reader.readexactly(16))
        assert (magic, cookie) == (0x67446698, self._replies)
        self._replies += 1
        return int(error) or await self.reader.readexactly(self._read_lengths[cookie])

    async def ask(
        self, command: int, offset: int = 0, what: int | bytes = 0, flags: int = 0
    ) -> int | bytes:
        self.send(command, offset, what, flags)
        return await self.reply()


@contextlib.asynccontextmanager
async def connected(path: Path) -> AsyncIterator[Client]:
    reader, writer = await asyncio.open_unix_connection(path)
    try:
        assert await reader.readexactly(18) == b"NBDMAGICIHAVEOPT\0\3"
        writer.write(FLAGS + option(1))
        client = Client(reader, writer)
        client.size = int.from_bytes((await reader.readexactly(10))[:8])
        yield client
    finally:
        writer.transport.abort()
