"""A process's use of the service. It outlasts the service itself, by starting the next one."""

import asyncio
import contextlib
import logging
from dataclasses import replace
from typing import Self

from twinveil import IntegrityError, StaleStateError, TwinveilError, VolumeClosedError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.service.user.replica import Replica
from twinveil.service.user.visit import Terms, Visit

log = logging.getLogger("twinveil")

_RETRY_SECONDS = 1
_IDLE_SECONDS = 60  # for which a lost service stays away, unless it is needed


class Membership:
    """Call `latest` to join, and `close` in any case.

    Unless `connect` is false, joining waits until the agents have accepted the volume's state.
    """

    def __init__(self, terms: Terms, connect: bool = True) -> None:
        self.terms, self._connect = terms, connect
        self._joined: tuple[Visit, Replica] | None = None
        self._joining = asyncio.Lock()
        self._closed = False
        self._restarting: asyncio.Task[None] | None = None

    async def latest(self) -> Catalogue:
        return (await self._current())[1]

    async def _current(self) -> tuple[Visit, Replica]:
        if (joined := self._joined) is not None:
            try:
                await joined[1].refresh()
                return joined
            except VolumeClosedError:
                pass
        async with self._joining:
            if self._closed:
                raise VolumeClosedError("the volume is closed")
            if self._joined is None or self._joined is joined:
                self._joined = await self._join()
            return self._joined

    async def _join(self) -> tuple[Visit, Replica]:
        # A service that takes over from a lost one keeps its rate, whoever had asked for that.
        kept = self._joined[1].volume.status().rate if self._joined else None
        visit = await Visit.to_service(
            replace(self.terms, rate=kept if self.terms.rate is None else self.terms.rate)
        )
        try:
            replica = Replica(visit.link, self.terms.folder, self.latest)
            visit.link.serve(visit, *replica.handlers)
            await replica.join(self._connect, self.terms.rate)
        except BaseException:
            with contextlib.suppress(TwinveilError):
                await visit.leave()
            raise
        if self._connect:
            delay = _IDLE_SECONDS if replica.volume.status().rate is None else 0
            visit.link.lost.add_done_callback(lambda _: self._restart_after(delay))
        return visit, replica

    def _restart_after(self, seconds: float) -> None:
        """Even if idle: checkpoints must go on, and a constant rate must not wait for a use."""

        async def restart() -> None:
            await asyncio.sleep(seconds)
            while not self._closed:
                with contextlib.suppress(TwinveilError, OSError):
                    await self._current()
                    return
                await asyncio.sleep(_RETRY_SECONDS)

        if not self._closed and (self._restarting is None or self._restarting.done()):
            self._restarting = asyncio.create_task(restart())

    async def require_rate(self, rate: float) -> None:
        """For a later user in the same process."""
        terms = replace(self.terms, rate=rate)
        await (await self._current())[0].link.ask("require_rate", terms.rate)
        self.terms = terms

    async def accesses(self) -> int:
        """In the volume's whole life, by all its users."""
        return (await self.latest()).volume.status().accesses

    async def checkpoint(self) -> None:
        await (await self._current())[0].link.ask("checkpoint")

    async def close(self) -> None:
        """Leave. A failure to close the volume in the clouds is only a warning."""
        try:
            await self._leave(must_close=True)
        except (TwinveilError, OSError, RuntimeError) as error:  # the last is Python's, at exit
            log.warning("%s", error)

    async def _leave(self, must_close: bool) -> None:
        """With `must_close`, a service that has gone is started again, to close the volume."""
        self._closed = True
        if self._restarting is not None:
            self._restarting.cancel()
        async with self._joining:
            joined, self._joined = self._joined, None
            if joined is None or await joined[0].leave() or not (must_close and self._connect):
                return
            if not await (await self._join())[0].leave():
                raise TwinveilError("the volume's service was killed before it closed the volume")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """For a command, which fails if the volume stays open in the clouds."""
        try:
            await self._leave(must_close=kind is None)
        except TwinveilError as error:
            if kind is None:
                raise
            if not isinstance(error, IntegrityError | StaleStateError):  # those the work has met
                log.warning("%s", error)
