"""Records the read orders that the client really sends, for the demo to show.

This is the command line's one reach behind the public API, which has no reason to expose frames.
"""

import contextlib
import struct
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial

from twinveil import AsyncVolume
from twinveil_protocol.wire.channel import Channel
from twinveil_protocol.wire.codec import decode
from twinveil_protocol.wire.messages import Reads


@dataclass(frozen=True)
class Sighting:
    """What one cloud was told of one read."""

    cloud: int
    partition: int
    slots: tuple[tuple[int, int], ...]  # (level, offset)


class _Tapped:
    def __init__(self, channel: Channel, record: Callable[[bytes], None]) -> None:
        self._channel = channel
        self._record = record

    async def send(self, frame: bytes) -> None:
        self._record(frame)
        await self._channel.send(frame)

    async def receive(self) -> bytes:
        return await self._channel.receive()

    async def close(self) -> None:
        await self._channel.close()


@contextlib.asynccontextmanager
async def tapped(volume: AsyncVolume) -> AsyncIterator[list[Sighting]]:
    """Yields a list that grows as reads are sent."""
    engine, seen = volume._engine, list[Sighting]()
    dial, clouds = engine.dial, {agent.address: agent.cloud for agent in volume.status().agents}

    def record(cloud: int, frame: bytes) -> None:
        if engine.dial is not dial and isinstance(order := decode(frame), Reads):
            for partition, _, levels, packed, _ in order.reads:
                offsets = struct.unpack(f"<{len(levels)}I", packed)
                seen.append(Sighting(cloud, partition, tuple(zip(levels, offsets, strict=True))))

    async def dial_tapped(address: str, certificate: bytes) -> Channel:
        return _Tapped(await dial(address, certificate), partial(record, clouds[address]))

    engine.dial = dial_tapped
    try:
        engine.restart_session()  # the open links were dialled without the tap
        await engine.start()
        yield seen
    finally:
        engine.dial = dial
