"""A session: the connection of the client that holds the volume's token."""

from twinveil_agent.volume import copies, merges, reads
from twinveil_agent.volume.session_context import SessionContext
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import ProtocolError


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
            case m.Touch():
                await self.history.save_in_session(self.token, untouched_since=0)
            case m.PutPiece():
                self.check_room(len(order.data))
                await self.checkpoints.put(order.checkpoint, str(order.index), order.data)
            case m.Pin():
                await self.history.save_in_session(self.token, untouched_since=order.checkpoint)
                await self.checkpoints.pin(order.checkpoint, order.levels)
            case m.Unpin():
                await self._unpin(order.checkpoint)
            case m.Fetch():
                self.saw(order.partition, order.number)
                return await super().carry_out(order)
            case _:
                return await super().carry_out(order)
        return m.Done(op=order.op)

    async def _unpin(self, kept: int) -> None:
        if kept not in self.checkpoints.complete:
            raise ProtocolError("the checkpoint to keep is not pinned")
        pinned_before = self.checkpoints.pinned
        await self.checkpoints.keep_only((kept,))
        # No plan runs during a checkpoint, so what the new one does not pin is no longer live.
        await self.level_store.delete(sorted(pinned_before - self.checkpoints.pinned))
