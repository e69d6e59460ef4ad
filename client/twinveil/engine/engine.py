"""The engine: admits calls in order, keeps a session up, and decides when callers stop waiting."""

import asyncio
import contextlib
import os
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from functools import partial
from typing import Any, TypeVar

from twinveil.api.loop_thread import FORKED
from twinveil.engine.calls import Access, Call, Pause, Waiter
from twinveil.engine.context import Context
from twinveil.engine.dispatcher import Dispatcher
from twinveil.engine.session import Session
from twinveil.engine.witness import have_witnessed
from twinveil.errors import (
    IntegrityError,
    LocalStateError,
    TwinveilError,
    VolumeClosedError,
    WrongContentsError,
)
from twinveil.links.backoff import Backoff
from twinveil.links.link import FailedCheckError
from twinveil.links.links import Links
from twinveil.oram.scheduler import IDLE_MERGES, IDLE_SECONDS
from twinveil.state.state import Contents, State
from twinveil_protocol.support.concurrency import Tasks, finish
from twinveil_protocol.wire.channel import Dialer, LinkError

T = TypeVar("T")
Errand = Callable[[Session], Awaitable[Any]]

_SETTLE_MERGES = 32
_CLOSE_SECONDS = 10


class _RestartError(Exception):
    """The session is fine, but a new one is wanted."""


class Engine:
    def __init__(self, state: State, dial: Dialer, timeout: float) -> None:
        self.state = state
        self.dial = dial
        self.timeout = timeout
        self.context = Context(state)
        self.pipeline = self.context.pipeline
        self.stopped: TwinveilError | None = None
        self._changed = self.context.changed
        self._backoff = Backoff(timeout)
        self._queue: OrderedDict[Waiter, None] = OrderedDict()
        self._waiters: dict[Waiter, None] = {}
        self._errand: tuple[Errand, Waiter] | None = None
        self._changes: list[tuple[Callable[[], object], Waiter]] = []
        self._links: Links | None = None
        self._dispatcher: Dispatcher | None = None
        self._disk_failing = False
        self._process = os.getpid()
        self._tasks = Tasks()
        for loop in (self._admit, self._commit, self._keep_session):
            self._tasks.spawn(self._or_stop(loop))

    async def _or_stop(self, loop: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            await loop()
        except TwinveilError as error:
            self._stop(error)
        except Exception as error:
            bug = TwinveilError(f"the volume stopped on an internal error: {error!r}")
            bug.__cause__ = error
            self._stop(bug)

    def _stop(self, error: TwinveilError) -> None:
        """Memory may be halfway through a change, so nothing more is committed or sent."""
        self.stopped = self.stopped or error
        self._tasks.cancel()
        for waiter in self._waiters:
            waiter.fail(self._why_stopped())

    def _why_stopped(self) -> TwinveilError:
        stopped = self.stopped or VolumeClosedError()
        error = type(stopped)(*stopped.args)
        error.__cause__ = stopped.__cause__
        return error

    def check_running(self) -> None:
        if os.getpid() != self._process:
            raise VolumeClosedError(FORKED)
        if self.stopped is not None:
            raise self._why_stopped()

    async def _wait(self, waiter: Waiter) -> Any:
        self.check_running()
        self._waiters[waiter] = None
        if isinstance(waiter, Call | Pause):
            self._queue[waiter] = None
        self._changed.notify()
        try:
            return await waiter.future
        except BaseException:
            self._queue.pop(waiter, None)
            self._changed.notify()
            raise
        finally:
            del self._waiters[waiter]

    def _give_up(self, backoff: Backoff, error: Callable[[], TwinveilError]) -> None:
        """Only the callers give up. Their plans stay, and finish when the outage is over."""
        for waiter in self._waiters:
            if backoff.exhausted(waiter.since):
                waiter.fail(error())

    # What callers use

    async def access(
        self, accesses: Sequence[Access], contents: Contents = "blocks", keep_results: bool = True
    ) -> list[bytes]:
        if not accesses and self.stopped is None:
            return []
        results: list[bytes] = await self._wait(Call(accesses, contents, keep_results))
        return results

    @contextlib.asynccontextmanager
    async def paused(self, *, settle: bool = False) -> AsyncIterator[None]:
        """Enter once all earlier calls and their plans are finished. Later calls wait."""
        pause = Pause(settle)
        try:
            await self._wait(pause)
            yield
        finally:
            pause.over = True
            self._changed.notify()

    async def in_session(self, errand: Callable[[Session], Awaitable[T]]) -> T:
        """While paused, run `errand`, from its start again in each new session until it is done."""
        waiter = Waiter()
        self._errand = (errand, waiter)
        try:
            result: T = await self._wait(waiter)
        except BaseException:
            self.restart_session()
            raise
        finally:
            self._errand = None
        return result

    async def between_sessions(self, change: Callable[[], object]) -> None:
        """Change the roster or the size, durably, at a moment when nothing is under way."""
        waiter = Waiter()
        self._changes.append((change, waiter))
        self.restart_session()
        await self._wait(waiter)
        await self.durable()

    def restart_session(self) -> None:
        if self._links is not None:
            self._links.tasks.fail(_RestartError())

    async def durable(self) -> None:
        waiter = Waiter()
        self.state.journal.when_durable(waiter.succeed)
        await self._wait(waiter)

    def check_contents(self, contents: Contents) -> None:
        if self.state.contents not in (None, contents):
            kinds = {"blocks": "raw blocks", "files": "files"}
            raise WrongContentsError(
                f"this volume holds {kinds[self.state.contents or contents]}, "
                f"and writing {kinds[contents]} to it would destroy them"
            )

    async def start(self) -> None:
        """Finish what the last process left unfinished, and have the agents accept this state."""
        async with self.paused():
            await self.in_session(lambda _: asyncio.sleep(0))

    async def close(self) -> None:
        """Let planned work finish if it can. What does not is in the journal for the next open."""
        self._backoff.timeout = min(self.timeout, _CLOSE_SECONDS)
        try:
            if self._backoff.failing_since is None and not self._disk_failing:
                with contextlib.suppress(TwinveilError):
                    async with self.paused():
                        self._stop(VolumeClosedError("the volume is closed"))
        finally:
            await self.abandon()
        numbers, self.context.sent_numbers = self.context.sent_numbers, {}
        await have_witnessed(self.dial, self.state.meta, numbers, self.timeout)

    async def abandon(self) -> None:
        self.stopped = None
        self._stop(VolumeClosedError("the volume is closed"))
        await finish(self._tasks.close())

    # Admission

    async def _admit(self) -> None:
        loop = asyncio.get_running_loop()
        busy_at = loop.time()
        while True:
            head = next(iter(self._queue), None)
            if head is not None or self.pipeline.unanswered:
                busy_at = float("inf")
            else:
                busy_at = min(busy_at, loop.time())
            if isinstance(head, Pause):
                await self._grant(head)
            elif head is not None and self._has_room():
                self._plan_calls()
                await asyncio.sleep(0)
            elif busy_at == float("inf") or not self.pipeline.scheduler.due:
                await self._changed.next()
            elif loop.time() < busy_at + IDLE_SECONDS:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(busy_at + IDLE_SECONDS + 0.001):
                        await self._changed.next()
            else:
                self._plan_due_merges(IDLE_MERGES)
                await self._changed.next()

    def _has_room(self) -> bool:
        """Reads do not wait for other partitions' merges, so those need a bound of their own."""
        parameters = self.state.parameters
        most_merges = max(IDLE_MERGES, 2 * parameters.window // parameters.tuning.reads_per_merge)
        pipeline = self.pipeline
        return pipeline.unanswered < parameters.window and len(pipeline.builds) < most_merges

    def _plan_calls(self) -> None:
        """Short turns get an idle link going soon; on a busy one, long turns cost less."""
        unanswered = self.pipeline.unanswered
        room = min(self.state.parameters.window - unanswered, max(32, min(256, unanswered)))
        turn: list[tuple[Access, Call]] = []
        while len(turn) < room and isinstance(call := next(iter(self._queue), None), Call):
            if not call.planned and not call.future.done():
                self._claim_contents(call)
            if not call.future.done():
                taken = call.accesses[call.planned : call.planned + room - len(turn)]
                turn += [(access, call) for access in taken]
                call.planned += len(taken)
            if call.future.done() or call.planned == len(call.accesses):
                del self._queue[call]
        self.pipeline.plan_accesses(turn)

    def _claim_contents(self, call: Call) -> None:
        if [access for access in call.accesses if access.changes]:
            try:
                self.check_contents(call.contents)
                self.state.contents = call.contents
            except WrongContentsError as error:
                call.fail(error)

    def _plan_due_merges(self, most_in_flight: int) -> None:
        if best := self.pipeline.scheduler.best(most_in_flight - len(self.pipeline.builds)):
            for partition in best:
                self.pipeline.plan_merge(partition)
            self.pipeline.commit_plans()

    async def _grant(self, pause: Pause) -> None:
        while not pause.future.done():
            if pause.settle:
                self._plan_due_merges(_SETTLE_MERGES)
            if self._has_plans():
                await self._changed.next()
            else:
                pause.succeed()
        await self._changed.until(lambda: pause.over)
        self._queue.pop(pause, None)

    def _has_plans(self) -> bool:
        retiring = self._dispatcher is not None and self._dispatcher.retiring > 0
        return not self.pipeline.idle or bool(self.pipeline.committed) or retiring

    # Disk and network

    async def _commit(self) -> None:
        backoff = Backoff(min(self.timeout, 5))
        while True:
            await self.state.journal.wanted()
            try:
                await self.state.journal.commit()
            except LocalStateError as error:
                self._disk_failing = True
                pause = backoff.failed(error)
                text = f"{error}. Nothing is lost: the volume goes on once it can be written"
                self._give_up(backoff, partial(LocalStateError, text))
                await asyncio.sleep(pause)
            else:
                self._disk_failing = False
                backoff.succeeded()

    def _needs_agents(self) -> bool:
        return self._has_plans() or self._errand is not None

    def _silence_seconds(self) -> float | None:
        if self._disk_failing or not self._needs_agents():
            return None
        return self._backoff.silence_seconds(self.context.largest_transfer_bytes)

    async def _keep_session(self) -> None:
        while True:
            await self._changed.until(lambda: self._changes or self._needs_agents())
            if self._changes:
                self._make_change(*self._changes.pop(0))
                continue
            links = self._links = Links(self.dial)
            pause = 0.0
            try:
                await links.run(self._serve(Session(links, self.state)), self._silence_seconds)
            except _RestartError:
                pass
            except FailedCheckError as error:
                await self._retry_or_stop(error)
            except LinkError as error:
                if self._needs_agents():
                    pause = self._backoff.failed(error)
                    self._give_up(self._backoff, partial(self._backoff.unreachable, error))
            finally:
                await finish(links.close())
                self._links = self._dispatcher = None
                self._changed.notify()
            await asyncio.sleep(pause)

    async def _retry_or_stop(self, error: FailedCheckError) -> None:
        self.context.suspect_all()
        self.context.failed_checks.note(error)
        try:
            self._backoff.strike(error, next(iter(self.pipeline.jobs), self._errand))
        except IntegrityError:
            if self._links is not None:
                await finish(self._links.close())
            with contextlib.suppress(LocalStateError):
                await self.state.journal.commit()  # the count, before the volume stops
            raise

    def _make_change(self, change: Callable[[], object], waiter: Waiter) -> None:
        if not waiter.future.done():
            change()
            self.state.save_meta()
            waiter.succeed()

    async def _serve(self, session: Session) -> None:
        self.pipeline.committed.clear()  # the sweep at the start of a session deletes them
        self._changed.notify()
        await session.begin()
        self._dispatcher = Dispatcher(self.context, session)
        session.links.tasks.spawn(self._dispatcher.run())
        finished = self.pipeline.finished
        while True:
            if self.pipeline.finished > finished or not self._needs_agents():
                finished = self.pipeline.finished
                self._backoff.succeeded()
            if self._errand is None or self._errand[1].future.done() or session.links.tasks.error:
                await self._changed.next()
                continue
            errand, waiter = self._errand
            try:
                waiter.succeed(await errand(session))
            except (TwinveilError, ValueError) as error:
                waiter.fail(error)
            self._backoff.succeeded()
