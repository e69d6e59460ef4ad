"""The accesses of one put or get, which the clouds see as a padded count and nothing more.

Files follow each other with no gap, dummies come last, and the whole is cut into batches of one
size. So the batches show neither the direction nor where one file ends, and a stream needs no
length in advance.
"""

import asyncio
import contextvars
import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Self

from twinveil import Access, VolumeFullError

if TYPE_CHECKING:
    from twinveil import AsyncVolume

Take = Callable[[list[bytes]], Awaitable[None]]

_BATCH_BYTES = 2**19
_MOST_IN_BATCH = 128
_BATCHES_IN_FLIGHT = 18  # a little more than a volume's window, to keep that full


# Tells one transfer's calls from another's, so that a shared volume can give each its turn.
current_transfer = contextvars.ContextVar("current_transfer", default=0)
_numbers = itertools.count(1)


def padme(count: int) -> int:
    """Round up by at most 12%, leaving O(log log count) bits of information (Padmé)."""
    exponent = count.bit_length() - 1
    step = 1 << max(0, exponent - exponent.bit_length())
    return count + -count % step


class Transfer:
    def __init__(self, volume: "AsyncVolume", pad_to_bytes: int = 0) -> None:
        self.block_size = volume.block_size
        self.batch_blocks = max(1, min(_MOST_IN_BATCH, _BATCH_BYTES // self.block_size))
        self._volume = volume
        self._least_blocks = max(1, self.blocks_for(pad_to_bytes))
        self.added = self.answered = 0  # accesses. One that is answered is durable.
        self._most_calls = _BATCHES_IN_FLIGHT
        self._owed = 0  # dummies for files below the least size
        self._unsent: list[Access] = []
        self._calls: deque[asyncio.Task[list[bytes]]] = deque()
        self._answers: list[bytes] = []
        self._takers: deque[tuple[int, Take | None]] = deque()
        self._delivering = True
        self._context = contextvars.copy_context()
        self._context.run(current_transfer.set, next(_numbers))

    def blocks_for(self, size_bytes: int) -> int:
        return -(-size_bytes // self.block_size)

    def count_file(self, blocks: int) -> None:
        """Once for each file, so that all small ones cost the same. A missing one has 0 blocks."""
        self._owed += max(0, self._least_blocks - blocks)

    async def add(self, accesses: Sequence[Access], take: Take | None = None) -> None:
        """At most a batch. `take` gets the answers during a later call, in the order of adding."""
        self.added += len(accesses)
        self._unsent += accesses
        self._takers.append((len(accesses), take))
        while len(self._unsent) >= self.batch_blocks:
            await self._send()

    async def _send(self) -> None:
        batch = self._unsent[: self.batch_blocks]
        del self._unsent[: self.batch_blocks]
        call = self._volume.access(batch, contents="files")
        self._calls.append(asyncio.create_task(call, context=self._context))
        await asyncio.sleep(0)  # so that the call starts, and Ctrl-C is noticed
        while len(self._calls) >= self._most_calls:
            await self._receive()

    async def _receive(self) -> None:
        self._answers += (answers := await self._calls[0])
        self.answered += len(answers)
        self._calls.popleft()
        while self._takers and self._takers[0][0] <= len(self._answers):
            count, take = self._takers.popleft()
            answers = self._answers[:count]
            del self._answers[:count]
            if take is not None and self._delivering:
                await take(answers)

    def _total(self) -> int:
        return padme(max(self.added + self._owed, self._least_blocks))

    async def _pad_and_drain(self, total: int) -> None:
        while self.added < total:
            await self.add([Access(None)] * min(self.batch_blocks, total - self.added))
        while self._unsent:
            await self._send()
        while self._calls:
            await self._receive()

    async def end(self, failure: BaseException | None = None) -> None:
        """After this, no access of the transfer can come after one that starts later.

        A local failure, such as a closed pipe, is padded too, or it would show an exact count.
        """
        total = self._total()
        try:
            if failure is None or isinstance(failure, OSError | VolumeFullError):
                self._delivering = failure is None
                try:
                    await self._pad_and_drain(total)
                except OSError:
                    self._delivering = False
                    await self._pad_and_drain(total)
                    raise
        finally:
            for call in self._calls:
                call.cancel()
            await asyncio.gather(*self._calls, return_exceptions=True)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, failure: BaseException | None, __: object) -> None:
        await self.end(failure)
