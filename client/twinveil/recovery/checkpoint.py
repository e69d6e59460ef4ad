"""Taking a checkpoint when a caller asks for one, and fetching one back."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from functools import partial

from twinveil.engine.checkpoints.attempt import next_id
from twinveil.engine.checkpoints.pieces import keepers
from twinveil.engine.engine import Engine
from twinveil.engine.session import Session
from twinveil.errors import IntegrityError, NoCheckpointError, TwinveilError
from twinveil.links.browser import Browser
from twinveil.oram.randomness import Randomness
from twinveil.state.chain.importer import Importer, read_start
from twinveil.state.chain.record import Chain, Lineage, Segment, live_copies, piece_hash
from twinveil.state.journal import Journal
from twinveil.state.meta import Meta, RecoveryKey
from twinveil.state.snapshot import Snapshot, open_piece
from twinveil.state.state import State
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.limits import PIECE_BYTES

_PIECES_IN_FLIGHT = 4


async def take_checkpoint(engine: Engine, now: float, *, explicit: bool = True) -> None:
    """Call while paused and settled: a merge that ran afterwards would rule out a takeover."""
    engine.context.check_not_loading()
    await engine.checkpoints.make_way()
    if engine.state.meta.checkpoints == "auto" and await engine.checkpoints.agents_can():
        await engine.checkpoints.take(now, explicit=explicit)
    else:
        await _take_whole(engine, now)


async def renew_checkpoint(engine: Engine, now: float, *, keep_explicit: bool = True) -> None:
    """After a change of agents, replace the newest checkpoint, if there is one. Call as above.

    Without `keep_explicit`, the explicit one is replaced too, as it must be if its levels are gone.
    """
    meta = engine.state.meta
    if meta.checkpoint_at is not None:
        explicit = not keep_explicit and meta.explicit_checkpoint_at is not None
        await take_checkpoint(engine, now, explicit=explicit)


async def _take_whole(engine: Engine, now: float) -> None:
    """A manual checkpoint, which replaces all others. Agents of any release can store it."""
    state = engine.state
    state.meta.checkpoints_begun += 1
    state.save_meta()
    snapshot = Snapshot(state, now)
    engine.checkpoints.start_afresh()  # no delta may build on the chain that this one drops
    checkpoint = await next_id(engine, state.meta.checkpoints_begun)
    with engine.context.transfer(_PIECES_IN_FLIGHT * PIECE_BYTES):
        segment = await engine.in_session(partial(_store, snapshot, checkpoint))
    state.meta.checkpoint_at = state.meta.explicit_checkpoint_at = now
    state.save_meta()
    Chain.load(state).advance(state, Lineage((), None), segment, live_copies(state))
    await engine.durable()


async def _store(snapshot: Snapshot, checkpoint: int, session: Session) -> Segment:
    links, members = session.links, session.state.meta.members
    one_for_each_store = [links[agent] for agent in keepers(members)]
    hashes, size_bytes = list[bytes](), 0
    uploads: deque[asyncio.Future[m.Done]] = deque()
    for index, piece in enumerate(snapshot.pieces(checkpoint)):
        hashes.append(piece_hash(piece))
        size_bytes += len(piece)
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
    return Segment.of(checkpoint, hashes, size_bytes)


async def download_checkpoint(
    key: RecoveryKey,
    checkpoint: int,
    sources: Sequence[Browser],
    journal: Journal,
    random: Randomness,
    *,
    explicit: bool = False,
) -> State:
    """Into an empty journal. With `explicit`, it is the explicit one that `checkpoint` names.

    The ids of all earlier segments are sealed into the last, and each piece is sealed to its id.
    """
    lineage, newest = read_start((await _piece(key, checkpoint, 0, sources))[2])
    ids = [*(segment.id for segment in lineage.earlier), checkpoint]
    if explicit and lineage.kept is not None:
        if not lineage.kept:
            raise NoCheckpointError(
                "this volume has only automatic checkpoints: `twinveil checkpoint` was never run"
            )
        ids = [segment.id for segment in lineage.kept]
    importer = Importer(journal)
    for segment in ids:
        hashes, size_bytes = list[bytes](), 0
        async for piece, data in _pieces(key, segment, sources):
            hashes.append(piece_hash(piece))
            size_bytes += len(piece)
            await importer.add(data)
    state = await importer.finish(Segment.of(ids[-1], hashes, size_bytes), random)
    if ids[-1] != checkpoint:
        _follow_agents(state.meta, newest)
    return state


def _follow_agents(old: Meta, newest: Meta) -> None:
    """What an older checkpoint pins is with the heirs of the agents that have left since."""
    present = {member.index for member in newest.members}
    old.placement = [
        [then if then in present else now for then, now in zip(*homes, strict=True)]
        for homes in zip(old.placement, newest.placement, strict=True)
    ]
    old.members, old.former, old.checkpoints = newest.members, newest.former, newest.checkpoints
    old.takeover = 0  # it can only be read out


async def _pieces(
    key: RecoveryKey, segment: int, sources: Sequence[Browser]
) -> AsyncIterator[tuple[bytes, bytes]]:
    index, last = 0, False
    while not last:
        piece, last, data = await _piece(key, segment, index, sources)
        yield piece, data
        index += 1


async def _piece(
    key: RecoveryKey, checkpoint: int, index: int, sources: Sequence[Browser]
) -> tuple[bytes, bool, bytes]:
    """From the first agent that has it intact: the piece, whether it is last, and its content."""

    def check(unverified: bytes) -> tuple[bytes, bool, bytes]:
        return unverified, *open_piece(key.keys, checkpoint, index, unverified)

    error: TwinveilError = IntegrityError("no agent has the checkpoint")
    for browser in sources:
        try:
            return await browser.piece(checkpoint, index, check)
        except TwinveilError as failure:
            error = failure
    raise error
