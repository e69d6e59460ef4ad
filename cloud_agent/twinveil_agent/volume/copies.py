"""Whole copies of a level, from one agent to another: to repair it, or when its partition moves."""

import asyncio

from twinveil_agent.volume.merges import hash_space, pull, store_space, turn
from twinveil_agent.volume.session_context import SessionContext
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.arrays import as_buffer
from twinveil_protocol.wire.channel import ProtocolError
from twinveil_protocol.wire.codec import encode


async def send(session: SessionContext, order: m.Copy) -> None:
    """Send a stored level or mirror as it is."""
    copies, level = session.level_store.of(order.mirror), (order.partition, order.build)
    async with turn(session.settings.shuffling, copies.find(level).size_bytes):
        if await session.peers.offer(order.to, order.op):
            async for _, tile in copies.scan(level, fresh=True):
                await session.peers.send(order.to, "levels", order.op, as_buffer(tile))


async def stage(session: SessionContext, order: m.Stage) -> m.Done:
    """Take a copy and tell the client its hash. Returns the reply to the client's `Confirm`.

    Until then the copy is outside the store, where no read, no merge and no later session can find
    it. Its sender may know the level's order, and could have marked a slot to see who reads it.
    """
    session.saw(order.partition, 0)
    copies, level = session.level_store.of(order.mirror), (order.partition, order.build)
    level_bytes = session.level_bytes(order.size)
    session.check_room(level_bytes)
    with session.inbox(order.op, order.source, None) as inbox:
        await inbox.changed.until(lambda: inbox.offered_on)
        async with pull(session, order.op, inbox, level_bytes) as space:
            digest = await hash_space(session, level, order.size, space)
            verdict = session.staged[order.op] = asyncio.Future[m.Confirm]()
            await session.client.send(encode(m.Digest(op=order.op, digest=digest)))
            confirmation = await verdict
            if confirmation.sound:
                attempt = copies.find(level).attempt + 1 if level in copies.levels else 0
                await store_space(session, copies, level, attempt, order.size, space)
    return m.Done(op=confirmation.op)


def confirm(session: SessionContext, order: m.Confirm) -> None:
    if order.staged not in session.staged:
        raise ProtocolError("the copy to confirm is not staged")
    session.staged.pop(order.staged).set_result(order)
