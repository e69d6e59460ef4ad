"""Fetching ranges before they are needed, so that a store's delays overlap."""

import asyncio
from collections import deque
from collections.abc import Iterable
from typing import Self

from twinveil_agent.stores.contract import Range, Store
from twinveil_protocol.support.concurrency import Budget

_MOST_REQUESTS = 12


class ReadAhead:
    """Reads a list of ranges that is fixed in advance, asking for them in the order given.

    Requests start on entering, while `allowance` has room. It never waits for room: without any,
    each range is fetched when its turn comes.
    """

    def __init__(
        self, store: Store, ranges: Iterable[Range], fresh: bool, allowance: Budget
    ) -> None:
        self._store = store
        self._fresh = fresh
        self._allowance = allowance
        self._unasked = deque(ranges)
        self._asked: deque[tuple[int, asyncio.Task[list[bytes]]]] = deque()

    def __enter__(self) -> Self:
        self._ask_ahead()
        return self

    def __exit__(self, *_: object) -> None:
        while self._asked:
            size_bytes, request = self._asked.popleft()
            self._allowance.used_bytes -= size_bytes
            if not request.cancel() and not request.cancelled():
                request.exception()  # nobody is left to hear of it

    async def next(self) -> bytes:
        if not self._asked:
            self._ask(0)
        self._ask_ahead()
        size_bytes, request = self._asked[0]
        (data,) = await request
        self._asked.popleft()
        self._allowance.used_bytes -= size_bytes
        return data

    def _ask_ahead(self) -> None:
        allowance = self._allowance
        while self._unasked and len(self._asked) < _MOST_REQUESTS:
            size_bytes = self._unasked[0].length_bytes
            if allowance.used_bytes + size_bytes > allowance.limit_bytes:
                return
            self._ask(size_bytes)

    def _ask(self, counted_bytes: int) -> None:
        self._allowance.used_bytes += counted_bytes
        request = self._store.read_ranges([self._unasked.popleft()], fresh=self._fresh)
        self._asked.append((counted_bytes, asyncio.create_task(request)))
