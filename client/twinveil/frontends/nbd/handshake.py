"""The server's side of fixed-newstyle negotiation, without I/O. The one export has no name."""

import struct
from collections.abc import Callable

from twinveil.frontends.nbd.export import Export
from twinveil.frontends.nbd.parser import ClientFlags, Option
from twinveil.frontends.nbd.wire import (
    HANDSHAKE_FLAGS,
    HandshakeFlag,
    InfoType,
    OptionType,
    ProtocolError,
    ReplyType,
    option_reply,
)

_ONLY_THE_DEFAULT = "the only export is the default one, whose name is empty"


class Handshake:
    def __init__(self, describe: Callable[[], Export]) -> None:
        """`describe` is asked at each option, because the volume may grow."""
        self.over = False
        self.export: Export | None = None  # once it is over, unless the client gave up
        self.structured = False  # whether reads get structured replies
        self._describe = describe
        self._padding = bytes(124)

    def answer(self, message: ClientFlags | Option) -> bytes:
        if isinstance(message, ClientFlags):
            if message.flags & ~int(HANDSHAKE_FLAGS):
                raise ProtocolError("its handshake has unknown flags")
            if message.flags & HandshakeFlag.NO_ZEROES:
                self._padding = b""
            return b""
        option, data = message.type, message.data
        match option:
            case OptionType.EXPORT_NAME:
                if data != b"":
                    raise ProtocolError(_ONLY_THE_DEFAULT)
                self.over, self.export = True, self._describe()
                return _size_and_flags(self.export) + self._padding
            case OptionType.ABORT:
                self.over = True
                return option_reply(option, ReplyType.ACK)
            case OptionType.LIST if data == b"":
                listing = option_reply(option, ReplyType.SERVER, struct.pack(">I", 0))
                return listing + option_reply(option, ReplyType.ACK)
            case OptionType.LIST:
                return option_reply(option, ReplyType.ERR_INVALID)
            case OptionType.INFO | OptionType.GO:
                return self._inform(option, data)
            # Only where it is needed: without it, QEMU hangs on reading a partial last sector.
            case OptionType.STRUCTURED_REPLY if self._describe().padding_bytes:
                if data != b"":
                    return option_reply(option, ReplyType.ERR_INVALID)
                self.structured = True
                return option_reply(option, ReplyType.ACK)
            case _:
                return option_reply(option, ReplyType.ERR_UNSUP)

    def _inform(self, option: int, data: bytes | None) -> bytes:
        if data is None:
            return option_reply(option, ReplyType.ERR_TOO_BIG)
        name_bytes = int.from_bytes(data[:4])
        wishes = data[4 + name_bytes :]
        if len(wishes) != 2 + 2 * int.from_bytes(wishes[:2]):
            return option_reply(option, ReplyType.ERR_INVALID)
        if name_bytes:
            return option_reply(option, ReplyType.ERR_UNKNOWN, _ONLY_THE_DEFAULT.encode())
        export = self._describe()
        if option == OptionType.GO:
            self.over, self.export = True, export
        # A server may ignore wishes, and a client must ignore what it does not know.
        facts = (
            struct.pack(">H", InfoType.EXPORT) + _size_and_flags(export),
            struct.pack(">HIII", InfoType.BLOCK_SIZE, *export.block_size_hints),
        )
        replies = b"".join(option_reply(option, ReplyType.INFO, fact) for fact in facts)
        return replies + option_reply(option, ReplyType.ACK)


def _size_and_flags(export: Export) -> bytes:
    return struct.pack(">QH", export.size_bytes, export.flags)
