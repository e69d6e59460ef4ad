"""Collecting an operation's chunks, up to a size that was fixed before the first arrived."""

from twinveil_protocol.wire.channel import ProtocolError


class Payload:
    def __init__(self, into: bytearray | memoryview) -> None:
        self._view = memoryview(into)
        self._filled_bytes = 0

    @property
    def complete(self) -> bool:
        return self._filled_bytes == len(self._view)

    @property
    def received(self) -> memoryview:
        return self._view[: self._filled_bytes]

    def add(self, data: bytes) -> None:
        end = self._filled_bytes + len(data)
        if not data or end > len(self._view):
            raise ProtocolError("a payload is not the size that was announced")
        self._view[self._filled_bytes : end] = data
        self._filled_bytes = end
