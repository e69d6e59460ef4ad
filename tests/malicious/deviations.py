"""Every way in which the malicious agent deviates, with the check that must catch it."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import count

import msgpack
import numpy as np

from tests.simulation.disks import flipped
from tests.simulation.world import BLOCK
from twinveil import IntegrityError, StaleStateError
from twinveil_agent.volume.stored.levels import HEADER_BYTES
from twinveil_checksum import Checksum, SingularTailError, TailSolver
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.crypto.pads import PadKey
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.arrays import as_rows, unpack_offsets
from twinveil_protocol.wire.codec import encode
from twinveil_protocol.wire.limits import MAX_MESSAGE_BYTES, SLOT_OVERHEAD_BYTES, TWEAK_BYTES

WIDTH = BLOCK + SLOT_OVERHEAD_BYTES


@dataclass(frozen=True)
class Deviation:
    event: object
    act: Callable
    alarm: str | None  # what the first failed check says; None if no check can or need fail
    flaw: str | None  # the planted flaw that lets it through
    error: type | None = IntegrityError  # None if the volume carries on


def edited(message, **fields):
    return message.model_copy(update=fields)


def setting(**fields):
    return lambda liar, message: [edited(message, **fields)]


def payload(change):
    return lambda liar, chunk: [edited(chunk, data=change(chunk.data))]


def twice(liar, message):
    return [message, message]


def once(act):
    return lambda liar, message: [message] if liar.lies else act(liar, message)


def instead(frame):
    return lambda liar, message: [frame]


def also(extra):
    return lambda liar, message: [extra(message), message]


def flip(bit):
    return payload(lambda data: flipped(data, bit % (8 * len(data))))


def swap_slots(data):
    return data[WIDTH : 2 * WIDTH] + data[:WIDTH] + data[2 * WIDTH :]


def repeat_slot(data):
    return data[:WIDTH] + data[:-WIDTH]


def xored(data, start, delta):
    changed = np.frombuffer(data, np.uint8).copy()
    changed[start : start + len(delta)] ^= delta
    return changed.tobytes()


def leave_pad_off(liar, chunk):
    order = liar.orders[chunk.op]
    place = permutation(order.permutation_key, order.size)[0]
    tweaks = as_rows(liar.uploads[chunk.op][: order.size * TWEAK_BYTES], TWEAK_BYTES)
    (pad,) = PadKey(liar.begin.pad_key, WIDTH).pads(tweaks[place : place + 1])
    return [edited(chunk, data=xored(chunk.data, 0, pad))]


def leave_mask_off(liar, chunk):
    masks = as_rows(b"".join(read[4] for read in liar.orders[chunk.op].reads), TWEAK_BYTES)
    pads = PadKey(liar.begin.pad_key, WIDTH).pads(masks)[:, : len(chunk.data) // len(masks)]
    return [edited(chunk, data=xored(chunk.data, 0, pads.ravel()))]


@cache
def _unseen_by(matrix_key):
    """The best that one cloud can do: a change whose checksum is zero under its own matrix."""
    own = Checksum(matrix_key, WIDTH)
    for guess in count():
        with contextlib.suppress(SingularTailError):
            solver = TailSolver(own, Checksum(guess.to_bytes(32), WIDTH))
            break
    delta = np.ones((1, WIDTH), np.uint8)
    solver.fill(delta)
    assert not own.many(delta).any()
    return delta[0]


def mark_slot(liar, chunk):
    return [edited(chunk, data=xored(chunk.data, 0, _unseen_by(liar.begin.matrix_key)))]


def old_slots(liar, size_bytes):
    slots = liar.host.retired[-1][HEADER_BYTES:]
    return (slots * (size_bytes // len(slots) + 1))[:size_bytes]


def send_old_level(liar, chunk):
    return [edited(chunk, data=old_slots(liar, len(chunk.data)))]


def keep_other_slots(liar, order):
    def rolled(level, bitmap):
        slots = len(liar.host.bucket.objects[liar.host.levels()[level]]) // WIDTH
        keep = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=slots)
        return np.packbits(np.roll(keep, 1)).tobytes()

    sources = [(build, rolled((order.partition, build), keep)) for build, keep in order.sources]
    return [edited(order, sources=tuple(sources))]


def misplace_patches(liar, order):
    places = np.arange(len(order.peel) // 4, dtype="<u4")
    return [edited(order, peel=(places + (places.tobytes() == order.peel)).astype("<u4").tobytes())]


def replay(field):
    """Send the first value honestly, and then that one each time."""

    def act(liar, message):
        first = vars(liar).setdefault("first", getattr(message, field))
        wanted = len(getattr(message, field))
        return [edited(message, **{field: (first * wanted)[:wanted]})]

    return act


def first_slot_read(order):
    """Offsets are coupled by their part in the public transcript, here "the first one named"."""
    for partition, _, builds, offsets, _ in order.reads:
        if builds:
            yield (partition, builds[0]), int(unpack_offsets(offsets)[0])
            return


def slot_of_source(kept, rank):
    def choose(order):
        sources = order.sources if isinstance(order, m.Shuffle) else [(order.build, order.keep)]
        for build, bitmap in sources[:1]:
            offsets = np.flatnonzero(np.unpackbits(np.frombuffer(bitmap, np.uint8)) == kept)
            yield (order.partition, build), int(offsets[rank])

    return choose


def _own_digests(liar, order):
    def of(build):
        key = liar.host.levels()[order.partition, build]
        slots = np.frombuffer(liar.host.bucket.objects[key][HEADER_BYTES:], np.uint8)
        digest = LevelHash(bytes.fromhex(key.split("/")[2]), order.partition, build)
        digest.add_checksums(Checksum(liar.begin.matrix_key, WIDTH).many(slots.reshape(-1, WIDTH)))
        return digest.finish()

    return tuple(of(build) for build, _ in order.sources)


def at_rest(choose, change, unchecked=True):
    """A shuffler would find the change itself, so a malicious one compares with what it has."""

    def act(liar, order):
        for level, offset in choose(order):
            start = HEADER_BYTES + offset * WIDTH
            liar.change_stored(level, lambda data, start=start: change(liar, data, start))
        skips = unchecked and isinstance(order, m.Shuffle)
        return [edited(order, digests=_own_digests(liar, order)) if skips else order]

    return act


def rot(liar, data, start):
    return flipped(data, 8 * (start + 100))


def rot_tail(liar, data, start):
    return flipped(data, 8 * (start + WIDTH - 1))


def mark(liar, data, start):
    return xored(data, start, _unseen_by(liar.begin.matrix_key))


def roll_back(liar, data, start):
    return data[:HEADER_BYTES] + old_slots(liar, len(data) - HEADER_BYTES)


def lose(liar, data, start):
    return None


def read_no_slot(liar, order):
    return [edited(order, reads=tuple((p, n, (), b"", mask) for p, n, _, _, mask in order.reads))]


def second_copy(liar, chunk):
    return [chunk, edited(chunk, data=flipped(chunk.data, 0))]


def for_old_operation(message):
    return m.Chunk(op=1, data=b"unannounced")


def order_to_delete(message):
    return m.Retire(op=message.op, partition=0, builds=tuple(range(32)))


def refuse(reason):
    return lambda liar, reply: [m.Refusal(op=reply.op, reason=reason, detail="so it says")]


def bad_hash(event, act):
    return Deviation(event, act, "a merged level does not verify", "hashes are not compared")


def bad_read(event, act):
    return Deviation(event, act, "the answer to a read does not verify", "answers are not checked")


def bad_source(event, act):
    return Deviation(event, act, "a level to be merged does not verify", "sources are not checked")


def bad_peer(event, act, alarm, error=IntegrityError):
    return Deviation(event, act, alarm, "agents overlook bad peer frames", error)


def bad_reply(event, act, alarm, error=IntegrityError):
    return Deviation(event, act, alarm, "the client overlooks bad replies", error)


def harmless(event, act):
    return Deviation(event, act, None, None, None)


_UNANNOUNCED, _SIZE = "had not announced", "not the size that was announced"
_UNASKED, _KIND = "was not asked for", "of the wrong kind"
_OVERSIZED = msgpack.packb([m.BY_TAG.index(m.Chunk), 1, bytes(MAX_MESSAGE_BYTES)])

_EITHER = {
    "holder forges a hash": bad_hash(m.Digest, setting(digest=bytes(32))),
    "holder replays a hash": bad_hash(m.Digest, replay("digest")),
    "holder withholds a hash": bad_hash(m.Digest, setting(digest=None)),
    "holder changes a slot that is read": bad_read(m.Reads, at_rest(first_slot_read, rot)),
    "holder reads an old level": bad_read(m.Reads, at_rest(first_slot_read, roll_back)),
    "holder leaves its slots out": bad_read(m.Reads, read_no_slot),
    "holder loses a level": Deviation(m.Reads, at_rest(first_slot_read, lose), "missing", None),
    "answer is changed": bad_read("answer", flip(-1)),
    "answer is zeros": bad_read("answer", payload(lambda data: bytes(len(data)))),
    "answer is an earlier one": bad_read("answer", replay("data")),
    "answer is too long": bad_reply("answer", payload(lambda data: data + b"\0"), _SIZE),
    "answer is empty": bad_reply("answer", setting(data=b""), _SIZE),
    "answer is over the frame limit": bad_reply("answer", instead(_OVERSIZED), "over the limit"),
    "answer is cut off": bad_reply("answer", lambda _, x: [encode(x)[:-1]], "not valid"),
    "answer is only Done": bad_reply("answer", lambda _, x: [m.Done(op=x.op)], _KIND),
    "answer has another number": bad_reply("answer", setting(op=2**40), _UNASKED),
    "answer comes twice": bad_reply("answer", once(twice), _UNASKED, error=None),
    "hash is too short": bad_reply(m.Digest, setting(digest=b"short"), "bad digest"),
    "hash is only Done": bad_reply(m.Digest, lambda _, x: [m.Done(op=x.op)], _KIND),
    "a greeting comes out of turn": bad_reply("answer", also(lambda _: m.Hello()), _UNASKED),
    "Welcome is not one": Deviation(m.Welcome, instead(encode(m.Done(op=0))), "greeting", None),
    "Welcome claims an old release": harmless(m.Welcome, setting(release="0.1.0")),
    "Opened names no token": Deviation(m.Opened, setting(token=None), "no token", "any token does"),
    "Opened names a token not sent": Deviation(
        m.Opened, setting(token=1), "no token", "any token does"
    ),
    "Opened lists too much": bad_reply(m.Opened, setting(checkpoints=(1,) * 1025), "checkpoints"),
    "Opened invents a checkpoint": harmless(m.Opened, setting(checkpoints=(2**63 - 1,))),
    "Open is called stale": Deviation(m.Opened, refuse("stale"), None, None, StaleStateError),
    "Open is called superseded": Deviation(
        m.Opened, refuse("superseded"), None, None, StaleStateError
    ),
    "Open is called unknown": Deviation(m.Opened, refuse("unknown"), None, None),
}

TWO_CLOUDS = {
    "shuffler changes a slot": bad_hash("level", flip(800)),
    "shuffler marks a slot unseen by its own matrix": bad_hash("level", mark_slot),
    "shuffler repeats a slot": bad_hash("level", payload(repeat_slot)),
    "shuffler uses another permutation": bad_hash(m.Shuffle, setting(permutation_key=bytes(32))),
    "shuffler leaves a pad off": bad_hash("level", leave_pad_off),
    "shuffler keeps other slots": bad_hash(m.Shuffle, keep_other_slots),
    "shuffler peels other slots": bad_hash(m.Shuffle, misplace_patches),
    "shuffler sends an old level": bad_hash("level", send_old_level),
    "shuffler sends a second copy": bad_peer("level", second_copy, f"{_SIZE}|{_UNANNOUNCED}", None),
    "shuffler sends too much": bad_peer("level", payload(lambda data: data + data[:WIDTH]), _SIZE),
    "shuffler offers twice": bad_peer(m.Offer, twice, _UNANNOUNCED),
    "shuffler sends unannounced data": bad_peer(m.Offer, also(for_old_operation), _UNANNOUNCED),
    "shuffler gives an order": bad_peer(m.Offer, also(order_to_delete), "not payload"),
    "shuffler sends garbage": bad_peer("level", instead(b"\xc1"), "not valid"),
    "holder pulls what was not offered": bad_peer(m.Pull, setting(op=1), "was not offered"),
    "holder gives an order": bad_peer(m.Pull, also(order_to_delete), "was not offered"),
    "holder changes a slot that is kept": bad_hash(m.Shuffle, at_rest(slot_of_source(1, 0), rot)),
    "shuffler finds rot in a slot that is not kept": Deviation(
        m.Shuffle, at_rest(slot_of_source(0, 0), rot_tail, unchecked=False), "has changed", None
    ),
    "holder marks a slot that is kept": bad_hash(m.Shuffle, at_rest(slot_of_source(1, -1), mark)),
    "holder marks a slot that is read": bad_read(m.Reads, at_rest(first_slot_read, mark)),
    # A read of that level may still be under way, and then fails first.
    "holder merges an old level": Deviation(
        m.Shuffle, at_rest(slot_of_source(1, 0), roll_back), "does not verify", None
    ),
    "share is changed": bad_read("share", flip(0)),
    "share is not masked": bad_read("share", leave_mask_off),
    "share is too long": bad_peer("share", payload(lambda data: data + b"\0"), _SIZE),
    "share is unannounced": bad_peer("share", also(for_old_operation), _UNANNOUNCED),
    **_EITHER,
}

ONE_CLOUD = {
    "a kept slot is changed": bad_source(m.Fetch, at_rest(slot_of_source(1, 0), rot)),
    "a kept slot's tail is changed": bad_source(m.Fetch, at_rest(slot_of_source(1, -1), rot_tail)),
    "kept slots are swapped": bad_source("download", payload(swap_slots)),
    "kept slots are an old level's": bad_source("download", send_old_level),
    "a kept slot is left out": Deviation(
        "download", payload(lambda data: data[WIDTH:]), "to be merged does not verify", None
    ),
    "kept slots come twice": bad_reply("download", twice, _SIZE),
    **_EITHER,
}
