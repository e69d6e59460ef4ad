"""Time-outs that count only the time for which this process was running.

Ctrl-Z, `docker pause` and a closed lid stop a process but not its clock, so on waking it would find
that the other side has long been silent. A timer therefore ticks while anyone is measuring, and a
tick that comes far too late marks a freeze. All times are the event loop's, which may be simulated.
"""

import asyncio
import contextlib
import contextvars
import weakref
from collections import deque
from collections.abc import AsyncIterator

_TICK_SECONDS = 0.25
_FREEZE_SECONDS = 0.75  # between two ticks
_WATCH_SECONDS = 30  # how long the ticking goes on after the last question


class _Watch:
    def __init__(self) -> None:
        self.freezes: deque[tuple[float, float]] = deque(maxlen=1024)  # start and end
        self._seen_at: float | None = None  # None while it does not tick
        self._until = 0.0

    def renew(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._seen_at is None:
            self._set_timer(loop)
        self._look(loop.time())
        self._until = loop.time() + _WATCH_SECONDS

    def _look(self, now: float) -> None:
        if self._seen_at is not None and now - self._seen_at > _FREEZE_SECONDS:
            self.freezes.append((self._seen_at + _TICK_SECONDS, now))
            self._until += now - self._seen_at
        self._seen_at = now

    def _set_timer(self, loop: asyncio.AbstractEventLoop) -> None:
        # It serves the whole loop, so it takes no caller's context.
        loop.call_later(_TICK_SECONDS, self._tick, loop, context=contextvars.Context())

    def _tick(self, loop: asyncio.AbstractEventLoop) -> None:
        self._look(loop.time())
        if loop.time() < self._until:
            self._set_timer(loop)
        else:
            self._seen_at = None


_watches: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _Watch] = weakref.WeakKeyDictionary()


def now() -> float:
    """The loop's time. Freezes are noticed for the next half minute, and each call renews that."""
    loop = asyncio.get_running_loop()
    if (watch := _watches.get(loop)) is None:
        watch = _watches[loop] = _Watch()
    watch.renew(loop)
    return loop.time()


def seconds_since(moment: float) -> float:
    """How long this process has run since a time on the loop's clock."""
    seconds = now() - moment
    for start, end in reversed(_watches[asyncio.get_running_loop()].freezes):
        if end <= moment:
            break
        seconds -= end - max(start, moment)
    return seconds


@contextlib.asynccontextmanager
async def timeout(seconds: float) -> AsyncIterator[None]:
    """As `asyncio.timeout`, less the time spent frozen."""
    loop, start = asyncio.get_running_loop(), now()
    timer: asyncio.TimerHandle

    def set_timer(left_seconds: float) -> asyncio.TimerHandle:
        return loop.call_later(min(left_seconds, _WATCH_SECONDS / 2), check)

    def check() -> None:
        nonlocal timer
        if (left_seconds := seconds - seconds_since(start)) > 0.001:  # a timer's precision
            timer = set_timer(left_seconds)
        else:
            limit.reschedule(loop.time())

    async with asyncio.timeout(None) as limit:
        timer = set_timer(seconds)
        try:
            yield
        finally:
            timer.cancel()
