"""The threads on which a store makes its blocking calls."""

import asyncio
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from twinveil_agent.stores.contract import StoreError
from twinveil_protocol.support.workers import Workers

T = TypeVar("T")
Args = TypeVarTuple("Args")


class StoreThreads:
    """A pool for one store, so that a slow store cannot starve the loop's default executor."""

    def __init__(self, name: str, count: int) -> None:
        self._pool = Workers(count, f"twinveil-{name}")
        self._closed = False

    async def run(self, function: Callable[[*Args], T], *args: *Args) -> T:
        return await self.start(function, *args)

    def start(self, function: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        if self._closed:
            raise StoreError("the store is closed")
        return asyncio.get_running_loop().run_in_executor(self._pool, function, *args)

    async def close(self) -> None:
        """Wait for calls under way, those of cancelled tasks included."""
        self._closed = True
        await asyncio.to_thread(self._pool.shutdown)
