"""What one connection is promised, and the requests that this rules out."""

from dataclasses import dataclass, replace

from twinveil.frontends.nbd.parser import Request
from twinveil.frontends.nbd.wire import (
    MAX_PAYLOAD_BYTES,
    Command,
    CommandFlag,
    Errno,
    TransmissionFlag,
)

_CHANGING = (Command.WRITE, Command.TRIM, Command.WRITE_ZEROES)
_SECTOR_BYTES = 512


@dataclass(frozen=True)
class Export:
    size_bytes: int
    block_bytes: int
    read_only: bool

    @property
    def flags(self) -> TransmissionFlag:
        """Nothing is cached, so every connection sees what any other has been told is written."""
        flag = TransmissionFlag
        always = flag.HAS_FLAGS | flag.SEND_FLUSH | flag.SEND_FUA | flag.CAN_MULTI_CONN
        return always | (
            flag.READ_ONLY if self.read_only else flag.SEND_TRIM | flag.SEND_WRITE_ZEROES
        )

    @property
    def block_size_hints(self) -> tuple[int, int, int]:
        """Minimum, preferred and maximum. The preferred size must be a power of two."""
        return 1, 1 << (self.block_bytes - 1).bit_length(), MAX_PAYLOAD_BYTES

    @property
    def padding_bytes(self) -> int:
        """What a client that counts in whole sectors, as QEMU does, takes to follow the end."""
        return -self.size_bytes % _SECTOR_BYTES

    def without_padding(self, request: Request) -> Request:
        """Drop the zeros that a change puts in the padding. Other data there is left to refuse."""
        over = request.offset + request.length - self.size_bytes
        if request.command not in _CHANGING or not 0 < over <= self.padding_bytes:
            return request
        length = max(0, request.length - over)
        dropped = request.command == Command.WRITE and not request.data  # as too long to keep
        if dropped or any(request.data[length:]):
            return request
        offset = min(request.offset, self.size_bytes)
        return replace(request, offset=offset, length=length, data=request.data[:length])

    def refusal(self, request: Request) -> Errno:
        """The error that the specification gives this request, or OK."""
        command = request.command
        # FUA is valid on every command. NO_HOLE is always met, since any block can be written.
        allowed = CommandFlag.FUA | (CommandFlag.NO_HOLE if command == Command.WRITE_ZEROES else 0)
        if command not in (Command.READ, Command.FLUSH, *_CHANGING) or request.flags & ~allowed:
            return Errno.EINVAL
        if command == Command.FLUSH:
            return Errno.EINVAL if request.offset or request.length else Errno.OK
        if self.read_only and command in _CHANGING:
            return Errno.EPERM
        if request.offset + request.length > self.size_bytes:
            writes = command in (Command.WRITE, Command.WRITE_ZEROES)
            return Errno.ENOSPC if writes else Errno.EINVAL
        if command in (Command.READ, Command.WRITE) and request.length > MAX_PAYLOAD_BYTES:
            return Errno.EINVAL
        return Errno.OK
