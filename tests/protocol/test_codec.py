import msgpack
import pytest

from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.codec import VersionError, decode, encode, encode_chunks
from twinveil_protocol.wire.limits import CHUNK_BYTES, MAX_MESSAGE_BYTES

READS = m.Reads(op=7, to=1, add=None, fresh=False, reads=((2, 3, (4,), b"\5\0\0\0", b"m" * 12),))


def test_known_frames():
    assert encode(m.Hello()) == b"\x92\x00\x02"
    assert msgpack.unpackb(encode(READS)) == [
        *(16, 7, 1, None, False),
        [[2, 3, [4], b"\5\0\0\0", b"m" * 12]],
    ]
    assert decode(encode(READS)) == READS


def test_a_field_too_few_or_too_many_is_refused():
    values = msgpack.unpackb(encode(READS))
    for wrong in (values[:-1], [*values, 0]):
        with pytest.raises(ProtocolError, match="wrong number of fields"):
            decode(msgpack.packb(wrong))


def test_every_message_has_a_tag():
    kinds = {x for x in vars(m).values() if isinstance(x, type) and issubclass(x, m.Message)}
    assert kinds - {m.Message, m.Greeting, m.Operation} == set(m.BY_TAG)


def test_a_cut_or_extended_frame_is_refused():
    frame = encode(READS)
    for bad in [*(frame[:end] for end in range(len(frame))), frame + b"\0"]:
        with pytest.raises(ProtocolError):
            decode(bad)


def test_another_version_is_named_whatever_its_fields():
    with pytest.raises(VersionError, match="versions 3 and 2"):
        decode(msgpack.packb([0, 3, "a field from the future"]))


def test_an_oversized_message_is_neither_sent_nor_read():
    with pytest.raises(ProtocolError, match="over the limit"):
        encode(m.Chunk(op=1, data=bytes(MAX_MESSAGE_BYTES)))
    with pytest.raises(ProtocolError, match="over the limit"):
        decode(msgpack.packb([6, 1, bytes(MAX_MESSAGE_BYTES)]))


def test_messages_and_their_errors_show_no_field():
    assert repr(READS) == str(READS) == "<Reads>"
    with pytest.raises(ProtocolError) as caught:
        decode(msgpack.packb([1, 2, b"secret", None]))
    assert str(caught.value) == "Enrol has a bad secret"


@pytest.mark.parametrize("size_bytes", [1, 2**16 - 1, 2**16, CHUNK_BYTES])
def test_a_chunk_of_a_payload_is_an_ordinary_message(size_bytes):
    data = bytes(range(256)) * 1024
    frames = list(encode_chunks(2**40, data + data[:size_bytes]))
    assert frames == [encode(m.Chunk(op=2**40, data=x)) for x in (data, data[:size_bytes])]
