"""Whether the agent can serve. However often it is asked, it costs one small read in a while."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from twinveil_agent.stores import StoreError

log = logging.getLogger(__name__)

CACHE_SECONDS = 5
_STORE_SECONDS = 3


class Readiness:
    def __init__(
        self, try_store: Callable[[], Awaitable[None]], now: Callable[[], float] = time.monotonic
    ) -> None:
        self.phase = "starting"
        self._try_store = try_store
        self._now = now
        self._store_works = True
        self._tried_at = float("-inf")
        self._trying = asyncio.Lock()

    async def state(self) -> str:
        """One of "ready", "starting", "stopping" and "store unavailable"."""
        if self.phase == "ready":
            async with self._trying:
                if self._now() - self._tried_at >= CACHE_SECONDS:
                    await self._refresh()
        if self.phase == "ready" and not self._store_works:
            return "store unavailable"
        return self.phase

    async def _refresh(self) -> None:
        try:
            async with asyncio.timeout(_STORE_SECONDS):
                await self._try_store()
        except (StoreError, TimeoutError) as error:
            if self._store_works:
                log.warning("store unavailable", extra={"detail": str(error) or "no answer"})
            self._store_works = False
        else:
            if not self._store_works:
                log.info("store available")
            self._store_works = True
        self._tried_at = self._now()
