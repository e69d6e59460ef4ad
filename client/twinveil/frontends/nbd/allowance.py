"""A bound on work in flight, which one task takes from and another gives back to."""

import asyncio

from twinveil_protocol.support.concurrency import Signal


class Allowance:
    """First come, first served. Nobody may ask for more than the whole."""

    def __init__(self, whole: int) -> None:
        self._left = whole
        self._turn = asyncio.Lock()
        self._returned = Signal()

    async def take(self, amount: int) -> None:
        async with self._turn:
            await self._returned.until(lambda: self._left >= amount)
            self._left -= amount

    def give_back(self, amount: int) -> None:
        self._left += amount
        self._returned.notify()
