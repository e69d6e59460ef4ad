"""Whether a server can serve. However often it is asked, it costs one small probe in a while."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

log = logging.getLogger(__name__)

CACHE_SECONDS = 5
_PROBE_SECONDS = 3


class Readiness:
    """`probe` tries the `subject` that the server needs, and raises a `failure` if it is lost."""

    def __init__(
        self,
        subject: str,
        probe: Callable[[], Awaitable[None]],
        failure: type[Exception],
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.phase = "starting"
        self._subject, self._probe, self._failure = subject, probe, failure
        self._now = now
        self._works = True
        self._tried_at = float("-inf")
        self._trying = asyncio.Lock()

    async def state(self) -> str:
        """One of "ready", "starting", "stopping" and "SUBJECT unavailable"."""
        if self.phase == "ready":
            async with self._trying:
                if self._now() - self._tried_at >= CACHE_SECONDS:
                    await self._refresh()
        if self.phase == "ready" and not self._works:
            return f"{self._subject} unavailable"
        return self.phase

    async def _refresh(self) -> None:
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                await self._probe()
        except (self._failure, TimeoutError) as error:
            if self._works:
                detail = str(error) or "no answer"
                log.warning(f"{self._subject} unavailable", extra={"detail": detail})
            self._works = False
        else:
            if not self._works:
                log.info(f"{self._subject} available")
            self._works = True
        self._tried_at = self._now()
