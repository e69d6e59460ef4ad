"""Storing a checkpoint in the clouds, and fetching one back."""

import asyncio
from collections import deque
from collections.abc import Sequence
from functools import partial

from twinveil.engine.engine import Engine
from twinveil.engine.session import Session
from twinveil.errors import IntegrityError, TwinveilError
from twinveil.links.browser import Browser
from twinveil.state.meta import RecoveryKey
from twinveil.state.snapshot import Importer, Snapshot, open_piece
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.limits import PIECE_BYTES

_PIECES_IN_FLIGHT = 4


async def take_checkpoint(engine: Engine, now: float) -> None:
    """Call while paused and settled: a merge that ran afterwards would rule out a takeover."""
    state = engine.state
    engine.context.check_not_loading()
    state.meta.checkpoints_begun += 1
    # Ordered by its upper half. The lower half tells apart the checkpoints of two copies.
    checkpoint = state.meta.checkpoints_begun << 32 | state.random.below(2**32)
    state.save_meta()
    snapshot = Snapshot(state, now)
    await engine.durable()
    with engine.context.transfer(_PIECES_IN_FLIGHT * PIECE_BYTES):
        await engine.in_session(partial(_store, snapshot, checkpoint))
    state.meta.checkpoint_at = now
    state.save_meta()
    state.save_pins()
    await engine.durable()


async def _store(snapshot: Snapshot, checkpoint: int, session: Session) -> None:
    links, members = session.links, session.state.meta.members
    one_for_each_store = {member.store: links[member.index] for member in members}.values()
    uploads: deque[asyncio.Future[m.Done]] = deque()
    for index, piece in enumerate(snapshot.pieces(checkpoint)):
        order = m.PutPiece(op=links.op(), checkpoint=checkpoint, index=index, data=piece)
        uploads.extend(link.ask(order, m.Done) for link in one_for_each_store)
        while len(uploads) > _PIECES_IN_FLIGHT:
            await uploads.popleft()
    await together(*uploads)
    # Every agent pins the new one before any lets go of the old, so that one is always whole.
    session.untouched, op = True, links.op()
    pins = {
        x.index: m.Pin(op=op, checkpoint=checkpoint, levels=session.levels_in(x.store))
        for x in members
    }
    await together(*[links[index].ask(pin, m.Done) for index, pin in pins.items()])
    unpin = m.Unpin(op=links.op(), checkpoint=checkpoint)
    await together(*[links[member.index].ask(unpin, m.Done) for member in members])


async def download_checkpoint(
    key: RecoveryKey, checkpoint: int, sources: Sequence[Browser], importer: Importer
) -> None:
    """Each piece comes from the first agent that has it intact."""
    index, last = 0, False
    while not last:
        last, data = await _piece(key, checkpoint, index, sources)
        await importer.add(data)
        index += 1


async def _piece(
    key: RecoveryKey, checkpoint: int, index: int, sources: Sequence[Browser]
) -> tuple[bool, bytes]:
    error: TwinveilError = IntegrityError("no agent has the checkpoint")
    for browser in sources:
        try:
            check = partial(open_piece, key.keys, checkpoint, index)
            return await browser.piece(checkpoint, index, check)
        except TwinveilError as failure:
            error = failure
    raise error
