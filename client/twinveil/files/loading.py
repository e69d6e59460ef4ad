"""A put that fills a new volume by a load, instead of by accesses.

The put runs as it always does, against a stand-in for the volume. On an empty volume it writes the
blocks in order from 0, so they are the load's source. Its commit becomes the load's records.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

from twinveil import Access
from twinveil.files.catalogue.catalogue import Catalogue, require_files

if TYPE_CHECKING:
    from twinveil import AsyncVolume

T = TypeVar("T")


class _StandIn:
    def __init__(self, volume: "AsyncVolume") -> None:
        self.records: dict[bytes, bytes | None] = {}
        self.calls: asyncio.Queue[tuple[Sequence[Access], asyncio.Event] | None] = asyncio.Queue()
        self._volume = volume

    def __getattr__(self, name: str) -> Any:
        return getattr(self._volume, name)

    async def access(self, accesses: Sequence[Access], **_: object) -> list[bytes]:
        self.calls.put_nowait((accesses, taken := asyncio.Event()))
        await taken.wait()
        return [bytes(self._volume.block_size)] * len(accesses)

    async def write_records(self, changes: Mapping[bytes, bytes | None]) -> None:
        self.records |= changes

    async def blocks(self) -> AsyncIterator[bytes]:
        """Until the put ends. The dummies that pad it become zero blocks, as far as they fit."""
        count, zeros = 0, bytes(self._volume.block_size)
        while (call := await self.calls.get()) is not None:
            for access in call[0]:
                if access.block_id is not None and (access.block_id != count or not access.data):
                    raise RuntimeError("a put did not write a new volume's blocks in order")
                if count < self._volume.block_count:
                    yield access.data or zeros
                count += 1
            call[1].set()


async def put_by_load(
    volume: "AsyncVolume",
    put: Callable[[Catalogue], Awaitable[T]],
    progress: Callable[[int, int], None] | None = None,
) -> T:
    """Nothing is stored unless `put` succeeds, and its files appear when the load has finished."""
    stand_in, started = _StandIn(volume), list[asyncio.Future[T]]()
    require_files(volume)

    async def source() -> AsyncIterator[bytes]:
        # Only now does nobody else change the records.
        catalogue = await Catalogue.load(cast("AsyncVolume", stand_in))
        started.append(putting := asyncio.ensure_future(put(catalogue)))
        putting.add_done_callback(lambda _: stand_in.calls.put_nowait(None))
        async for block in stand_in.blocks():
            yield block
        await putting

    try:
        await volume.load(source(), progress=progress, records=lambda: stand_in.records)
        return started[0].result()
    finally:
        for putting in started:
            putting.cancel()
        await asyncio.gather(*started, return_exceptions=True)
