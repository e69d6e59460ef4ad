"""An agent's two roles in a merge: the shuffler builds a level, and the holder stores it."""

from functools import partial

import numpy as np

from twinveil_agent.stores import ObjectMissingError
from twinveil_agent.volume.levels import HEADER_BYTES
from twinveil_agent.volume.peers import Inbox
from twinveil_agent.volume.session_context import SessionContext
from twinveil_protocol.crypto.computing import compute
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire.arrays import (
    Mask,
    Rows,
    as_buffer,
    as_rows,
    unpack_bitmap,
    unpack_offsets,
)
from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.codec import encode
from twinveil_protocol.wire.limits import CHUNK_BYTES, TWEAK_BYTES
from twinveil_protocol.wire.messages import Copy, Expect, Pull, Shuffle
from twinveil_protocol.wire.payload import Payload


async def shuffle(session: SessionContext, order: Shuffle) -> None:
    """Build a level from kept slots and uploads, pad and permute it, and send it to its holder."""
    session.saw(order.partition, order.number)
    width, level_bytes = session.level_store.slot_bytes, session.level_bytes(order.size)
    keeps = [
        unpack_bitmap(bitmap, _source_slots(session, order.partition, build, bitmap))
        for build, bitmap in order.sources
    ]
    kept = sum(int(keep.sum()) for keep in keeps)
    peel = unpack_offsets(order.peel)
    if kept + order.uploads > order.size or (peel >= kept).any() or (np.diff(peel) <= 0).any():
        raise ProtocolError("a shuffle's parts do not fit its level")
    if order.digests is not None and len(order.digests) != len(keeps):
        raise ProtocolError("a shuffle does not give one hash for each source")
    tweak_bytes = order.size * TWEAK_BYTES
    payload_bytes = tweak_bytes + (len(peel) + order.uploads) * width
    with session.buffer(payload_bytes):
        payload = memoryview(bytearray(payload_bytes))
        with session.inbox(order.op, None, payload) as inbox:
            await inbox.filled()
        tweaks = as_rows(payload[:tweak_bytes], TWEAK_BYTES)
        patches, uploads = np.split(as_rows(payload[tweak_bytes:], width), [len(peel)])
        async with session.settings.shuffling.claim(level_bytes):
            # All inputs are loaded, in offset order, before any is sent: reading them from the
            # store in permuted order would show the permutation.
            line_up = np.zeros((order.size, width), np.uint8)
            # Both agents must remember this merge. The holder will have the level to show for it,
            # and the shuffler saves the plan number before the level leaves.
            await together(
                _load_kept(session, order, keeps, line_up),
                session.history.witness(session.token, order.partition, order.number),
            )
            line_up[peel] ^= patches
            line_up[kept : kept + order.uploads] = uploads
            await compute(level_bytes, partial(session.pads().apply, tweaks, line_up))
            places = permutation(order.permutation_key, order.size)
            if await session.peers.offer(order.to, order.op):
                step = max(1, CHUNK_BYTES // width)
                for start in range(0, order.size, step):
                    slots = line_up[places[start : start + step]]
                    await session.peers.send(order.to, "levels", order.op, as_buffer(slots))
    session.settings.meters.shuffles += 1


def _source_slots(session: SessionContext, partition: int, build: int, bitmap: bytes) -> int:
    count = session.level_store.slot_count((partition, build))
    if len(bitmap) != -(-count // 8):
        raise ObjectMissingError(f"level {build} of partition {partition} has the wrong size")
    return count


async def _load_kept(
    session: SessionContext, order: Shuffle, keeps: list[Mask], line_up: Rows
) -> None:
    """Each source is checked whole, so that every attempt at a level sends the same bytes.

    Attempts share their pads. If one had a bad download in it, the holder could XOR the two, be
    left with slots that it once made itself, and so learn which were kept and where they went.
    """
    filled = 0
    for index, ((build, _), keep) in enumerate(zip(order.sources, keeps, strict=True)):
        level = (order.partition, build)
        digest = LevelHash(session.volume, *level)
        async for first, tile in session.level_store.scan(level, order.fresh):
            offsets = np.flatnonzero(keep[first : first + len(tile)])
            tile.take(offsets, axis=0, out=line_up[filled : filled + len(offsets)], mode="clip")
            filled += len(offsets)
            if order.digests is not None:
                await session.hash_slots(digest, tile)
        if order.digests is not None and digest.finish() != order.digests[index]:
            raise ObjectMissingError(f"level {build} of partition {order.partition} has changed")


async def copy(session: SessionContext, order: Copy) -> None:
    """Send a stored level as it is to another agent, when its partition moves there."""
    level = _level(order)
    async with session.settings.shuffling.claim(session.level_store.find(level).size_bytes):
        if await session.peers.offer(order.to, order.op):
            async for _, tile in session.level_store.scan(level, fresh=True):
                await session.peers.send(order.to, "levels", order.op, as_buffer(tile))


def _level(order: Copy | Expect) -> tuple[int, int]:
    return order.partition, order.build


async def hold(session: SessionContext, order: Expect) -> bytes | None:
    """Store the announced level and hash it. A repeated attempt hashes what is already stored."""
    session.saw(order.partition, order.number)
    level_bytes = session.level_bytes(order.size)
    session.check_room(level_bytes)
    wanted = not session.level_store.holds(_level(order), order.attempt)
    digest = None
    if order.source is None:
        with session.buffer(level_bytes), session.inbox(order.op, None, None) as inbox:
            data = _open_level(session, order, inbox)
            await inbox.filled()
            if wanted:
                digest = await _store(session, order, data)
    else:
        with session.inbox(order.op, order.source, None) as inbox:
            await inbox.changed.until(lambda: inbox.offered_on)
            async with session.settings.holding.claim(level_bytes if wanted else 0):
                if wanted:
                    data = _open_level(session, order, inbox)
                    await inbox.reply(encode(Pull(op=order.op, wanted=True)))
                    await inbox.filled()
                    digest = await _store(session, order, data)
                else:
                    await inbox.reply(encode(Pull(op=order.op, wanted=False)))
    return digest or await session.rehash(_level(order))


def _open_level(session: SessionContext, order: Expect, inbox: Inbox) -> bytearray:
    data = session.level_store.blank(_level(order), order.size)
    inbox.payload = Payload(memoryview(data)[HEADER_BYTES:])
    return data


async def _store(session: SessionContext, order: Expect, data: bytearray) -> bytes | None:
    if not await session.level_store.put(_level(order), order.attempt, data):
        return None  # an earlier write won, and only the store knows what it holds
    session.settings.meters.levels_stored += 1
    session.settings.meters.stored_bytes += len(data)
    digest = LevelHash(session.volume, *_level(order))
    slots = as_rows(memoryview(data)[HEADER_BYTES:], session.level_store.slot_bytes)
    await session.hash_slots(digest, slots)
    return digest.finish()
