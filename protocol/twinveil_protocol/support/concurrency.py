"""The few asyncio tools that both sides need."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")


async def finish(work: Awaitable[T]) -> T:
    """Await `work` to its end even if cancelled meanwhile, and only then pass the cancellation on.

    A write that runs in a thread cannot be stopped, so whoever comes next must wait for it.
    """
    task, cancelled = asyncio.ensure_future(work), False
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            cancelled = True
    if cancelled and not task.cancelled():
        task.exception()
        raise asyncio.CancelledError
    return task.result()


async def together(*jobs: Awaitable[T]) -> list[T]:
    """Like gather, but the first failure also ends the rest."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        raise


class Tasks:
    """Tasks that live and die together. Their first failure is kept for whoever waits on it."""

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._running: dict[asyncio.Task[None], None] = {}  # a dict, for a repeatable order
        self._failed = asyncio.Event()
        self._closed = asyncio.Event()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        if self._closed.is_set():
            work.close()
            return
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self.fail(error)

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self._failed.set()

    async def failure(self) -> Exception:
        while self.error is None:
            await self._failed.wait()
        return self.error

    async def closed(self) -> None:
        await self._closed.wait()

    def cancel(self) -> None:
        """Each task is cancelled once only, so that its clean-up can run to the end."""
        if not self._closed.is_set():
            self._closed.set()
            for task in self._running:
                task.cancel()

    async def close(self) -> None:
        self.cancel()
        if self._running:
            await asyncio.wait(list(self._running))


class Signal:
    """Wakes all who wait, so that each can look again at what it is waiting for."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def next(self) -> None:
        await self._event.wait()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._event.wait()


class Budget:
    """A first-come, first-served allowance of bytes. A claim larger than all of it runs alone."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.used_bytes = 0
        self._queue: deque[object] = deque()
        self._changed = Signal()

    def _fits(self, size_bytes: int) -> bool:
        return self.used_bytes == 0 or self.used_bytes + size_bytes <= self.limit_bytes

    @asynccontextmanager
    async def claim(self, size_bytes: int) -> AsyncIterator[None]:
        if self._queue or not self._fits(size_bytes):
            await self._wait_for_room(size_bytes)
        self.used_bytes += size_bytes
        try:
            yield
        finally:
            self.used_bytes -= size_bytes
            self._changed.notify()

    async def _wait_for_room(self, size_bytes: int) -> None:
        ticket = object()
        self._queue.append(ticket)
        try:
            await self._changed.until(lambda: self._queue[0] is ticket and self._fits(size_bytes))
        finally:
            self._queue.remove(ticket)
            self._changed.notify()
