"""The `aws-chunked` encoding, in which a body carries its own signatures and a trailer.

    SIZE[;chunk-signature=HEX] CRLF DATA CRLF     any number of times
    0[;chunk-signature=HEX] CRLF
    NAME:VALUE CRLF                               the trailer, if any, and then its signature
    CRLF

Data is passed on before its chunk's signature is checked, so that a chunk of any size takes no
memory. Nothing may be kept of a body that has not been read to its end.
"""

import hashlib
import re
from collections.abc import AsyncIterator, Awaitable, Callable

from twinveil.frontends.s3.wire.errors import S3Error
from twinveil.frontends.s3.wire.signatures import Signer

_HEAD = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-zA-Z]*))?")
_MOST_LINE_BYTES = 256
_MOST_TRAILER_BYTES = 1024
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class Chunks:
    """`read` gives nothing at the end. With a `signer`, every chunk must be signed."""

    def __init__(self, read: Callable[[], Awaitable[bytes]], signer: Signer | None) -> None:
        self.trailer: dict[str, str] = {}
        self._read, self._signer = read, signer
        self._buffer = bytearray()

    async def pieces(self) -> AsyncIterator[bytes]:
        size_bytes = None
        while size_bytes != 0:
            if (head := _HEAD.fullmatch(await self._line())) is None:
                raise _malformed()
            left = size_bytes = int(head[1], 16)
            digest = hashlib.sha256()
            while left:
                if not self._buffer:
                    await self._fill()
                piece = bytes(self._buffer[:left])
                del self._buffer[:left]
                left -= len(piece)
                if self._signer:
                    digest.update(piece)
                yield piece
            if size_bytes and await self._line():
                raise _malformed()
            if self._signer:
                self._signer.check_chunk((head[2] or b"").decode(), digest.hexdigest())
        await self._read_trailer()

    async def _fill(self) -> None:
        if not (data := await self._read()):
            raise S3Error("IncompleteBody")
        self._buffer += data

    async def _line(self) -> bytes:
        while (end := self._buffer.find(b"\r\n", 0, _MOST_LINE_BYTES)) < 0:
            if len(self._buffer) >= _MOST_LINE_BYTES:
                raise _malformed()
            await self._fill()
        line = bytes(self._buffer[:end])
        del self._buffer[: end + 2]
        return line

    async def _read_trailer(self) -> None:
        """SDKs differ in its line ends and blank lines."""
        while len(self._buffer) <= _MOST_TRAILER_BYTES and (data := await self._read()):
            self._buffer += data
        if len(self._buffer) > _MOST_TRAILER_BYTES or not self._buffer.isascii():
            raise S3Error("MalformedTrailerError")
        for line in filter(None, self._buffer.decode().splitlines()):
            name, colon, value = line.partition(":")
            if not colon or name.lower() in self.trailer:
                raise S3Error("MalformedTrailerError")
            self.trailer[name.lower()] = value.strip()
        signature = self.trailer.pop(_TRAILER_SIGNATURE, "")
        if self._signer and (self.trailer or signature):
            text = "".join(f"{name}:{value}\n" for name, value in sorted(self.trailer.items()))
            self._signer.check_trailer(signature, hashlib.sha256(text.encode()).hexdigest())


def _malformed() -> S3Error:
    return S3Error("IncompleteBody", "The body is not well-formed aws-chunked.")
