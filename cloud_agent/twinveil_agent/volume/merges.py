"""An agent's two roles in a merge: the shuffler builds a level, and the holder stores it."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

import numpy as np

from twinveil_agent.stores import ObjectMissingError
from twinveil_agent.stores.read_ahead import ReadAhead
from twinveil_agent.volume.peers import Inbox
from twinveil_agent.volume.session_context import SessionContext
from twinveil_agent.volume.stored.levels import HEADER_BYTES, TILE_BYTES, CopyStore, LevelId
from twinveil_agent.volume.workspace import (
    LineUp,
    Memory,
    Space,
    SpilledLineUp,
    payload_into,
    tiles,
)
from twinveil_protocol.crypto.computing import compute, padding_work
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.support.concurrency import Budget, together
from twinveil_protocol.wire.arrays import (
    Ints,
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
from twinveil_protocol.wire.messages import Expect, Pull, Shuffle

_MOST_RUN_BYTES = 32 * 2**20


async def shuffle(session: SessionContext, order: Shuffle) -> bytes | None:
    """Build a level from kept slots and uploads, pad and permute it, and send it to its holder.

    Returns the hash of its mirror, if it is to keep one.
    """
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
    if len(order.digests) != len(keeps):
        raise ProtocolError("a shuffle does not give one hash for each source")
    payload_bytes = order.size * TWEAK_BYTES + (len(peel) + order.uploads) * width
    sources = [(order.partition, build) for build, _ in order.sources]
    async with contextlib.AsyncExitStack() as stack:
        payload = await stack.enter_async_context(session.space(payload_bytes, budgeted=False))
        # The store gets to work while the payload arrives, and while the merge waits its turn.
        ahead = stack.enter_context(
            session.level_store.read_ahead(sources, order.fresh, session.settings.reading_ahead)
        )
        with session.inbox(order.op, None, payload_into(payload)) as inbox:
            await inbox.filled()
        async with (
            turn(session.settings.shuffling, level_bytes),
            session.space(HEADER_BYTES + level_bytes, budgeted=True) as space,
        ):
            # All inputs are loaded, in offset order, before any is sent: reading them from the
            # store in permuted order would show the permutation.
            # Both agents must remember this merge. The holder will have the level to show for it,
            # and the shuffler saves the plan number before the level leaves.
            await together(
                _build(session, order, keeps, peel, payload, ahead, space),
                session.history.witness(session.token, order.partition, order.number),
            )
            _, digest = await together(
                _send(session, order, space), _keep_mirror(session, order, space)
            )
    session.settings.meters.shuffles += 1
    return digest


async def _send(session: SessionContext, order: Shuffle, space: Space) -> None:
    width = session.level_store.slot_bytes
    if await session.peers.offer(order.to, order.op):
        async for slots in tiles(space, HEADER_BYTES, order.size, width, CHUNK_BYTES):
            await session.peers.send(order.to, "levels", order.op, as_buffer(slots))


async def _keep_mirror(session: SessionContext, order: Shuffle, space: Space) -> bytes | None:
    """An attempt has the same bytes each time that it is sent, so it is stored only once."""
    if order.mirror is None:
        return None
    build, attempt = order.mirror
    mirrors, level = session.level_store.mirrors, (order.partition, build)
    if not mirrors.holds(level, attempt):
        session.check_room(len(space))
        await store_space(session, mirrors, level, attempt, order.size, space)
    return await hash_space(session, level, order.size, space)


def turn(memory: Budget, level_bytes: int) -> contextlib.AbstractAsyncContextManager[None]:
    """A level that is too large for a role's memory claims all of it, and so runs alone."""
    return memory.claim(min(level_bytes, memory.limit_bytes))


async def _build(
    session: SessionContext,
    order: Shuffle,
    keeps: list[Mask],
    peel: Ints,
    payload: Space,
    ahead: ReadAhead,
    space: Space,
) -> None:
    """Leave the new level's slots in `space`, after room for its header."""
    width, patches_at = session.level_store.slot_bytes, order.size * TWEAK_BYTES
    tweaks = as_rows(await payload.read(0, patches_at), TWEAK_BYTES)
    places = await compute(order.size * 16, partial(permutation, order.permutation_key, order.size))
    line_up: LineUp | SpilledLineUp
    if isinstance(space, Memory):
        line_up = LineUp(space, HEADER_BYTES, places, width)
    else:
        run_bytes = min(_MOST_RUN_BYTES, session.settings.role_memory_bytes // 4)
        line_up = SpilledLineUp(space, HEADER_BYTES, places, width, run_bytes)

    async def patch_and_add(kept: Rows) -> None:
        low, high = peel.searchsorted([line_up.count, line_up.count + len(kept)]).tolist()
        if high > low:
            patches = await payload.read(patches_at + low * width, (high - low) * width)
            kept[peel[low:high] - line_up.count] ^= as_rows(patches, width)
        await line_up.add(kept)

    async def pad(in_line_up: Ints, slots: Rows) -> None:
        await compute(
            padding_work(slots.nbytes), partial(session.pads().apply, tweaks[in_line_up], slots)
        )

    await _load_kept(session, order, keeps, ahead, patch_and_add)
    uploads_at = patches_at + len(peel) * width
    async for uploads in tiles(payload, uploads_at, order.uploads, width, TILE_BYTES):
        await line_up.add(uploads)
    await line_up.complete(pad)


def _source_slots(session: SessionContext, partition: int, build: int, bitmap: bytes) -> int:
    count = session.level_store.slot_count((partition, build))
    if len(bitmap) != -(-count // 8):
        raise ObjectMissingError(f"level {build} of partition {partition} has the wrong size")
    return count


async def _load_kept(
    session: SessionContext,
    order: Shuffle,
    keeps: list[Mask],
    ahead: ReadAhead,
    add: Callable[[Rows], Awaitable[None]],
) -> None:
    """Each source is checked whole, so that every attempt at a level sends the same bytes.

    Attempts share their pads. If one had a bad download in it, the holder could XOR the two, be
    left with slots that it once made itself, and so learn which were kept and where they went.
    """
    for index, ((build, _), keep) in enumerate(zip(order.sources, keeps, strict=True)):
        level = (order.partition, build)
        digest = LevelHash(session.volume, *level)
        async for first, tile in session.level_store.scan(level, order.fresh, ahead=ahead):
            await add(tile.compress(keep[first : first + len(tile)], axis=0))
            await session.hash_slots(digest, tile)
        if digest.finish() != order.digests[index]:
            raise ObjectMissingError(f"level {build} of partition {order.partition} has changed")


async def hold(session: SessionContext, order: Expect) -> bytes | None:
    """Store the announced level and hash it. A repeated attempt hashes what is already stored."""
    session.saw(order.partition, order.number)
    level_bytes = session.level_bytes(order.size)
    session.check_room(level_bytes)
    wanted = not session.level_store.holds(_level(order), order.attempt)
    digest = None
    if order.source is None:
        async with session.space(HEADER_BYTES + level_bytes, budgeted=False) as space:
            with session.inbox(order.op, None, payload_into(space, HEADER_BYTES)) as inbox:
                await inbox.filled()
            if wanted:
                digest = await _store(session, order, space)
    else:
        with session.inbox(order.op, order.source, None) as inbox:
            await inbox.changed.until(lambda: inbox.offered_on)
            if wanted:
                async with pull(session, order.op, inbox, level_bytes) as space:
                    digest = await _store(session, order, space)
            else:
                await inbox.reply(encode(Pull(op=order.op, wanted=False)))
    return digest or await session.rehash(_level(order))


@contextlib.asynccontextmanager
async def pull(
    session: SessionContext, op: int, inbox: Inbox, level_bytes: int
) -> AsyncIterator[Space]:
    """Take in the level that a peer has offered, once there is room for it."""
    async with (
        turn(session.settings.holding, level_bytes),
        session.space(HEADER_BYTES + level_bytes, budgeted=True) as space,
    ):
        inbox.payload = payload_into(space, HEADER_BYTES)
        await inbox.reply(encode(Pull(op=op, wanted=True)))
        await inbox.filled()
        yield space


async def _store(session: SessionContext, order: Expect, space: Space) -> bytes | None:
    level = _level(order)
    if not await store_space(session, session.level_store, level, order.attempt, order.size, space):
        return None  # an earlier write won, and only the store knows what it holds
    return await hash_space(session, level, order.size, space)


def _level(order: Expect) -> LevelId:
    return order.partition, order.build


async def store_space(
    session: SessionContext, into: CopyStore, level: LevelId, attempt: int, size: int, space: Space
) -> bool:
    """`space` has the level's slots, after room for its header. Returns whether it was used."""
    await space.write([(0, into.header(level, size))])
    if used := await into.put(level, attempt, space.data):
        session.settings.meters.levels_stored += 1
        session.settings.meters.stored_bytes += len(space)
    return used


async def hash_space(session: SessionContext, level: LevelId, size: int, space: Space) -> bytes:
    digest = LevelHash(session.volume, *level)
    async for slots in tiles(space, HEADER_BYTES, size, session.level_store.slot_bytes, TILE_BYTES):
        await session.hash_slots(digest, slots)
    return digest.finish()
