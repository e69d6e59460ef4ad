"""A session: the connection of the client that holds the volume's token."""

from twinveil_agent.volume import checkpointing, copies, merges, reads
from twinveil_agent.volume.session_context import SessionContext
from twinveil_protocol.wire import messages as m


class Session(SessionContext):
    """Passes each order to the code that carries it out."""

    async def take(self, order: m.Message, frame_bytes: int) -> None:
        if isinstance(order, m.Chunk):
            await self.peers.take(None, order)
        else:
            await super().take(order, frame_bytes)
            self.peers.ordered(self.last_op)

    async def carry_out(self, order: m.Operation) -> m.Operation | None:
        match order:
            case m.Reads():
                await reads.answer(self, order)
                return None
            case m.Expect():
                return m.Digest(op=order.op, digest=await merges.hold(self, order))
            case m.Rehash():
                digest = await self.rehash((order.partition, order.build), order.mirror)
                return m.Digest(op=order.op, digest=digest)
            case m.Shuffle():
                if (digest := await merges.shuffle(self, order)) is not None:
                    return m.Digest(op=order.op, digest=digest)
            case m.Copy():
                await copies.send(self, order)
            case m.Stage():
                return await copies.stage(self, order)
            case m.Confirm():
                copies.confirm(self, order)
                return None  # the order that staged the copy answers, once it has stored it
            case m.Retire():
                levels = [(order.partition, build) for build in order.builds]
                await self.level_store.delete(
                    [x for x in levels if x not in self.checkpoints.pinned]
                )
            case _ if isinstance(order, checkpointing.Order):
                return await checkpointing.carry_out(self, order)
            case m.Fetch():
                self.saw(order.partition, order.number)
                return await super().carry_out(order)
            case _:
                return await super().carry_out(order)
        return m.Done(op=order.op)
