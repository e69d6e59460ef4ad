"""A frame is one MessagePack array: the message's tag, then its fields in order."""

from collections.abc import Iterator

import msgpack
from pydantic import ValidationError

from twinveil_protocol.wire.arrays import Buffer
from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.limits import CHUNK_BYTES, MAX_MESSAGE_BYTES, WIRE_VERSION
from twinveil_protocol.wire.messages import BY_TAG, Chunk, Greeting, Message

_TAGS = {kind: tag for tag, kind in enumerate(BY_TAG)}
_FIELDS = {kind: tuple(kind.model_fields) for kind in BY_TAG}
_EMPTY_BIN, _BIN_32 = b"\xc4\x00", b"\xc6"  # MessagePack's marks for byte strings


class VersionError(ProtocolError):
    """The other side speaks another version of the protocol."""

    def __init__(self, theirs: int) -> None:
        super().__init__(f"wire versions {theirs} and {WIRE_VERSION} cannot work together")
        self.theirs = theirs


def encode(message: Message) -> bytes:
    kind = type(message)
    return _pack([_TAGS[kind], *(getattr(message, name) for name in _FIELDS[kind])])


def encode_chunks(op: int, payload: Buffer) -> Iterator[bytes]:
    view = memoryview(payload)
    for start in range(0, len(view), CHUNK_BYTES):
        data = view[start : start + CHUNK_BYTES]
        if len(data) < 2**16:
            yield _pack([_TAGS[Chunk], op, data])
        else:  # the same bytes, for one copy where the packer makes two
            head = _pack([_TAGS[Chunk], op, b""]).removesuffix(_EMPTY_BIN)
            yield b"".join((head, _BIN_32, len(data).to_bytes(4), data))


def _pack(values: list[object]) -> bytes:
    frame: bytes = msgpack.packb(values)
    if len(frame) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message of {len(frame)} bytes is over the limit")
    return frame


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message of {len(frame)} bytes is over the limit")
    try:
        values = msgpack.unpackb(frame, use_list=False, max_map_len=0, max_ext_len=0)
    except (ValueError, msgpack.UnpackException):
        raise ProtocolError("a message is not valid MessagePack") from None
    if type(values) is not tuple or len(values) < 2 or type(values[0]) is not int:
        raise ProtocolError("a message has no tag")
    if not 0 <= values[0] < len(BY_TAG):
        raise ProtocolError("a message has an unknown tag")
    kind = BY_TAG[values[0]]
    # Checked before the other fields, which another version may have changed.
    if issubclass(kind, Greeting) and type(values[1]) is int and values[1] != WIRE_VERSION:
        raise VersionError(values[1])
    if len(values) - 1 != len(_FIELDS[kind]):
        raise ProtocolError(f"{kind.__name__} has the wrong number of fields")
    try:
        return kind.model_validate(dict(zip(_FIELDS[kind], values[1:], strict=True)))
    except ValidationError as error:
        field = error.errors()[0]["loc"][0]
        raise ProtocolError(f"{kind.__name__} has a bad {field}") from None
