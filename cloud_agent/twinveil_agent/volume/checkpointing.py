"""An agent's part in taking and mending a checkpoint.

The steps are `Cut`, the pieces, `Complete` and `Unpin`. Plans may follow the `Cut` at once.
"""

import hashlib

from twinveil_agent.volume.session_context import SessionContext
from twinveil_agent.volume.stored.checkpoints import CUT
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.payload import Payload

Order = m.Cut | m.ExpectPiece | m.CopyPiece | m.HashPiece | m.Complete | m.Unpin


async def carry_out(session: SessionContext, order: Order) -> m.Operation:
    checkpoints = session.checkpoints
    match order:
        case m.Cut():
            await checkpoints.pin(order.checkpoint, order.levels, name=CUT)
        case m.ExpectPiece():
            return m.Digest(op=order.op, digest=await _take_piece(session, order))
        case m.CopyPiece():
            with session.buffer(order.size_bytes):
                piece = await checkpoints.get(order.checkpoint, order.index)
                piece = piece[: order.size_bytes].ljust(order.size_bytes, b"\0")
                await session.peers.send(order.to, "levels", order.op, piece)
        case m.HashPiece():
            piece = await checkpoints.get(order.checkpoint, order.index)
            return m.Digest(op=order.op, digest=hashlib.sha256(piece).digest() if piece else None)
        case m.Complete():
            await checkpoints.load()  # another agent of this store may have taken the pieces
            needs = tuple(sorted({*(checkpoint for checkpoint, _ in order.chain), *order.kept}))
            await checkpoints.pin(order.checkpoint, order.levels, needs)
            return m.Missing(op=order.op, count=checkpoints.count_missing(order.chain))
        case m.Unpin():
            await _unpin(session, order)
    return m.Done(op=order.op)


async def _take_piece(session: SessionContext, order: m.ExpectPiece) -> bytes | None:
    session.check_room(order.size_bytes)
    with session.buffer(order.size_bytes):
        unverified = bytearray(order.size_bytes)
        with session.inbox(order.op, order.source, Payload(unverified)) as inbox:
            await inbox.filled()
        if (digest := hashlib.sha256(unverified).digest()) != order.digest:
            return None
        await session.checkpoints.put(order.checkpoint, str(order.index), bytes(unverified))
    return digest


async def _unpin(session: SessionContext, order: m.Unpin) -> None:
    checkpoints = session.checkpoints
    if order.checkpoint not in checkpoints.complete:
        raise ProtocolError("the checkpoint to keep is not pinned")
    pinned_before = checkpoints.pinned
    await checkpoints.keep_only([order.checkpoint])
    released = pinned_before - checkpoints.pinned - set(order.live)
    await session.level_store.delete(sorted(released))
