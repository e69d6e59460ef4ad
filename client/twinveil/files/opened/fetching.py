"""Reads blocks of open files, checks them, and keeps the latest in memory.

The cache is keyed by a block's id and tag together, so nothing in it is ever out of date.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from twinveil import Access
from twinveil.files.catalogue.block_map import Pointer
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import Content
from twinveil.files.codec import BlockCodec
from twinveil.files.transfer import Transfer

_LEAST_STEP_BYTES = 2**20
_CACHED_STEPS = 32
_STEPS_AHEAD = 8
_LEAST_STREAK_BYTES = 2**18  # also how far the reads of a streak may be out of order

_Fetch = asyncio.Task[dict[Pointer, bytes | None]]


class Traffic:
    """Makes the transfers of open files. A step is how much one moves in the background."""

    def __init__(self, catalogue: Catalogue, pad_to_bytes: int) -> None:
        self.catalogue, self.pad_to_bytes = catalogue, pad_to_bytes
        self.block_size = catalogue.volume.block_size
        self.step_blocks = -(-max(_LEAST_STEP_BYTES, pad_to_bytes) // self.block_size)

    def blocks_in(self, steps: int) -> int:
        """A buffer's size. Large steps get fewer, so that padding does not multiply the memory."""
        return max(2 * self.step_blocks, steps * _LEAST_STEP_BYTES // self.block_size)

    async def exchange(self, accesses: Sequence[Access] = ()) -> list[bytes]:
        """As one padded transfer."""
        answers: list[bytes] = []

        async def take(blocks: list[bytes]) -> None:
            answers.extend(blocks)

        async with Transfer(self.catalogue.volume, self.pad_to_bytes) as transfer:
            for at in range(0, len(accesses), transfer.batch_blocks):
                await transfer.add(accesses[at : at + transfer.batch_blocks], take)
        return answers


class BlockCache:
    """Call `close` in any case."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._most_blocks = 2 * traffic.blocks_in(_CACHED_STEPS // 2)
        self._blocks = OrderedDict[Pointer, bytes]()  # the least recently used first
        self._coming: dict[Pointer, _Fetch] = {}

    def keep(self, pointer: Pointer, plain: bytes) -> None:
        self._blocks[pointer] = plain
        if len(self._blocks) > self._most_blocks:
            self._blocks.popitem(last=False)

    def prefetch(self, content: Content, wanted: Iterable[tuple[int, Pointer]]) -> None:
        """Start one transfer, for the blocks that are neither here nor on their way."""
        missing = {x: i for i, x in wanted if x not in self._blocks and x not in self._coming}
        if not missing:
            return
        hold = self._traffic.catalogue.space.holding(content)

        def end(task: _Fetch) -> None:
            hold.release()
            for pointer in missing:
                del self._coming[pointer]
            if not task.cancelled() and task.exception() is None:
                for pointer, plain in task.result().items():
                    if plain is not None:
                        self.keep(pointer, plain)

        fetch = asyncio.create_task(self._fetch(content, missing))
        fetch.add_done_callback(end)
        self._coming |= dict.fromkeys(missing, fetch)

    async def _fetch(
        self, content: Content, indices: dict[Pointer, int]
    ) -> dict[Pointer, bytes | None]:
        codec = BlockCodec(content.mask_key, self._traffic.block_size)
        answers = await self._traffic.exchange([Access(block) for block, _ in indices])
        return {
            pointer: codec.opened(index, pointer[1], stored)
            for (pointer, index), stored in zip(indices.items(), answers, strict=True)
        }

    async def read(
        self, content: Content, wanted: Sequence[tuple[int, Pointer]]
    ) -> dict[int, bytes | None]:
        """By index. A block that is damaged gives None."""
        self.prefetch(content, wanted)
        found: dict[int, bytes | None] = {}
        for index, pointer in wanted:
            if pointer in self._blocks:
                found[index] = self._blocks[pointer]
                self._blocks.move_to_end(pointer)
        if coming := [(i, x, self._coming[x]) for i, x in wanted if i not in found]:
            await asyncio.wait({fetch for _, _, fetch in coming})
        return found | {index: fetch.result()[pointer] for index, pointer, fetch in coming}

    async def close(self) -> None:
        for fetch in (fetches := set(self._coming.values())):
            fetch.cancel()
        await asyncio.gather(*fetches, return_exceptions=True)


class ReadAhead:
    """Watches one reader. While it goes straight on, as much is fetched ahead as it has read."""

    def __init__(self, traffic: Traffic) -> None:
        self._width, self._step = traffic.block_size, traffic.step_blocks
        self._most_blocks = traffic.blocks_in(_STEPS_AHEAD)
        self._position = self._streak_bytes = 0
        self._fetched_to = 0  # a block's index

    def after(self, start: int, end: int) -> Iterator[range]:
        """The file's blocks to fetch, each range as a transfer, after a read of these bytes."""
        if abs(start - self._position) > _LEAST_STREAK_BYTES:
            self._streak_bytes = self._fetched_to = 0
        self._position, self._streak_bytes = end, self._streak_bytes + end - start
        if self._streak_bytes - (end - start) < _LEAST_STREAK_BYTES:
            return
        reached = -(-end // self._width)
        ahead = min(self._streak_bytes // self._width, self._most_blocks)
        self._fetched_to = max(self._fetched_to, reached)
        while self._fetched_to < reached + ahead:
            first, self._fetched_to = self._fetched_to, self._fetched_to + min(ahead, self._step)
            yield range(first, self._fetched_to)
