"""Splits the client's traffic by purpose, by reading its messages before they are encrypted."""

from collections import Counter
from dataclasses import dataclass, field

from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import Channel
from twinveil_protocol.wire.codec import decode
from twinveil_protocol.wire.limits import OFFSET_BYTES, SLOT_OVERHEAD_BYTES, TWEAK_BYTES

ORDERS = "orders and replies"


@dataclass
class TalliedChannel:
    channel: Channel
    tally: Counter[str]
    block_bytes: int
    _fetches: set[int] = field(default_factory=set)

    async def send(self, frame: bytes) -> None:
        message, width = decode(frame), self.block_bytes + SLOT_OVERHEAD_BYTES
        # An upload is counted by the order that announces it, which says what it is made of.
        if isinstance(message, m.Shuffle):
            self.tally["evictions"] += message.uploads * width
            self.tally["peel patches"] += len(message.peel) // OFFSET_BYTES * width
            self.tally["tweaks"] += message.size * TWEAK_BYTES
        elif isinstance(message, m.Expect) and message.source is None:
            self.tally["levels up"] += message.size * width
        elif isinstance(message, m.Fetch):
            self._fetches.add(message.op)
        if not isinstance(message, m.Chunk):
            self.tally[ORDERS] += len(frame)
        await self.channel.send(frame)

    async def receive(self) -> bytes:
        message = decode(frame := await self.channel.receive())
        if isinstance(message, m.Chunk):
            purpose = "levels down" if message.op in self._fetches else "answers"
            self.tally[purpose] += len(message.data)
        else:
            self.tally[ORDERS] += len(frame)
        return frame

    async def close(self) -> None:
        await self.channel.close()
