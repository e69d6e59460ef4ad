"""How long to keep trying: back-off for outages, and a few retries for failed checks."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from twinveil.errors import AgentUnreachableError, IntegrityError
from twinveil.links.link import FailedCheckError
from twinveil.links.links import Links, SilenceError
from twinveil.state.meta import Member
from twinveil_protocol.support import awake
from twinveil_protocol.support.concurrency import finish
from twinveil_protocol.transport.proxies import UnusableProxyError
from twinveil_protocol.wire.channel import Dialer, LinkError

T = TypeVar("T")

DEFAULT_TIMEOUT = 60.0
CHECK_RETRIES = 3
_SILENCE_SECONDS = 30.0
_SLOW_LINK_BYTES_PER_SECOND = 100_000


class Backoff:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.failing_since: float | None = None
        self._failures = 0
        self._silences = 0
        self._strikes = 0
        self._struck: object = None
        self._hopeless = False

    def succeeded(self) -> None:
        self.failing_since, self._failures, self._silences = None, 0, 0

    def failed(self, error: Exception) -> float:
        """Returns how long to wait before the next try."""
        self._hopeless = _is_hopeless(error)
        if isinstance(error, SilenceError):
            self._silences += 1
        if self.failing_since is None:
            now = awake.now()
            self.failing_since = error.since if isinstance(error, SilenceError) else now
        self._failures += 1
        return min(1.0, self.timeout / 4, 0.01 * 2.0 ** min(self._failures, 10))

    def exhausted(self, waiting_since: float = float("-inf")) -> bool:
        if self.failing_since is None:
            return False
        waited = awake.seconds_since(max(self.failing_since, waiting_since))
        return self._hopeless or waited >= self.timeout

    def silence_seconds(self, in_flight_bytes: int) -> float:
        """A slow link can look dead, so each silence in a row buys a large transfer more time."""
        transfer = in_flight_bytes / _SLOW_LINK_BYTES_PER_SECOND * 2.0 ** min(self._silences, 3)
        return min(self.timeout, _SILENCE_SECONDS) + transfer

    def strike(self, error: FailedCheckError, stuck_on: object) -> None:
        """Raise IntegrityError once checks keep failing with no progress in between."""
        self._strikes = self._strikes + 1 if stuck_on == self._struck else 1
        self._struck = stuck_on
        if self._strikes > CHECK_RETRIES:
            raise IntegrityError(
                f"{error}, again and again: a cloud has changed or lost data. The volume has "
                "stopped, and nothing was deleted. `twinveil salvage` reads out what is left"
            )

    def unreachable(self, error: Exception) -> AgentUnreachableError:
        if _is_hopeless(error):
            return AgentUnreachableError(str(error))
        return AgentUnreachableError(f"gave up after {self.timeout:g} s: {error}")


def _is_hopeless(error: Exception) -> bool:
    """Whether it is a bad setting, which no wait will mend."""
    return any(isinstance(x, UnusableProxyError) for x in (error, error.__cause__))


class Requester:
    """Runs requests that need no session, connecting again as often as patience allows."""

    def __init__(
        self,
        dial: Dialer,
        members: Sequence[Member],
        timeout: float,
        enter: Callable[[Links], Awaitable[object]] | None = None,
    ) -> None:
        self.members = members
        self._dial = dial
        self._enter = enter
        self._backoff = Backoff(timeout)
        self._links: Links | None = None

    async def close(self) -> None:
        if self._links is not None:
            links, self._links = self._links, None
            await finish(links.close())

    async def run(self, work: Callable[[Links], Awaitable[T]], size_bytes: int = 0) -> T:
        backoff, request = self._backoff, object()
        backoff.succeeded()
        while True:
            fresh = self._links is None
            self._links = self._links or Links(self._dial)
            self._links.heard()
            try:
                return await self._links.run(
                    self._attempt(self._links, fresh, work),
                    lambda: backoff.silence_seconds(size_bytes),
                )
            except FailedCheckError as error:
                await self.close()
                backoff.strike(error, request)
            except LinkError as error:
                await self.close()
                pause = backoff.failed(error)
                if backoff.exhausted():
                    raise backoff.unreachable(error) from error
                await asyncio.sleep(pause)

    async def _attempt(self, links: Links, fresh: bool, work: Callable[[Links], Awaitable[T]]) -> T:
        if fresh:
            await links.connect(self.members)
            if self._enter is not None:
                await self._enter(links)
        return await work(links)


async def ask_agent(
    dial: Dialer, member: Member, timeout: float, work: Callable[[Links], Awaitable[T]]
) -> T:
    requester = Requester(dial, [member], timeout)
    try:
        return await requester.run(work)
    finally:
        await requester.close()
