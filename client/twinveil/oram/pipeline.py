"""Plans from the moment they are made until their results are durable.

Accesses are planned, applied and answered strictly in arrival order. Otherwise a cloud could hold
back one reply, and see whether another access waits for it.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile

from twinveil.engine.calls import DUMMY, Access, Call
from twinveil.oram.plans import MergePlan, ReadPlan
from twinveil.oram.schedule import Partition
from twinveil.oram.scheduler import Scheduler
from twinveil.oram.slot_map import NO_BLOCK
from twinveil.state.state import State

_APPLIED_AT_ONCE = 127  # with the scratch cell, one statement's worth of rows


@dataclass(slots=True)
class Flight:
    """An unfinished read. One that was found in the journal has no caller, and changes nothing."""

    serial: int
    plan: ReadPlan
    access: Access = DUMMY
    call: Call | None = None
    fetched: bytes | None = None


@dataclass(slots=True)
class Build:
    """An unfinished merge."""

    serial: int
    plan: MergePlan
    verified: bool = False


class Pipeline:
    def __init__(self, state: State, changed: Callable[[], None]) -> None:
        self.state = state
        self.scheduler = Scheduler(state)
        self.jobs: dict[int, Flight | Build] = {}
        self.flights: deque[Flight] = deque()
        self.builds: dict[int, Build] = {}
        self.unanswered = 0  # accesses that hold a place in the window
        self.durable_serial = state.serial  # no later plan may be sent
        self.finished = 0
        self.committed: list[MergePlan] = []  # whose sources may now be deleted
        self.answered = 0
        self._changed = changed
        for serial, plan in state.plans.items():
            if isinstance(plan, ReadPlan):
                self._add_flight(Flight(serial, plan))
            else:
                level = state.partitions[plan.partition].level(plan.build)
                self._add_build(Build(serial, plan, verified=level.digest is not None))
        self._unsettled = 0
        self.advance()

    @property
    def idle(self) -> bool:
        return not self.jobs and not self._unsettled

    def _add_flight(self, flight: Flight) -> None:
        self.jobs[flight.serial] = flight
        self.flights.append(flight)
        self.unanswered += 1

    def _add_build(self, build: Build) -> None:
        self.jobs[build.serial] = self.builds[build.serial] = build

    def plan_accesses(self, turn: list[tuple[Access, Call]]) -> None:
        blocks = [NO_BLOCK if access.block_id is None else access.block_id for access, _ in turn]
        with self.state.positions.prefetch(blocks):
            for block, (access, call) in zip(blocks, turn, strict=True):
                self._plan_access(block, access, call)
        self.commit_plans()

    def _plan_access(self, block: int, access: Access, call: Call) -> None:
        state = self.state
        partition, target = state.planner.locate(
            block, writes=access.data is not None, discards=access.discard
        )
        self._add_flight(Flight(*state.plan_read(partition, block, target), access, call))
        self.scheduler.update(partition)
        if self.scheduler.urgent(partition):
            self.plan_merge(partition)

    def plan_merge(self, partition: Partition) -> None:
        self._add_build(Build(*self.state.plan_merge(partition)))
        self.scheduler.merged(partition)

    def commit_plans(self) -> None:
        self.state.journal.when_durable(partial(self._plans_durable, self.state.serial))

    def _plans_durable(self, serial: int) -> None:
        self.durable_serial = serial
        self._changed()

    def advance(self) -> None:
        """Apply the results that are next in order, and commit the merges that waited for them."""
        answers = []
        while self.flights and self.flights[0].fetched is not None:
            run = takewhile(lambda x: x.fetched is not None, islice(self.flights, _APPLIED_AT_ONCE))
            flights = list(run)
            with self.state.prefetch_stash(flight.plan.block for flight in flights):
                answers += [(flight.call, self._apply(flight)) for flight in flights]
        # Sources must outlive every read that may have to be sent again.
        oldest_read = self.flights[0].serial if self.flights else self.state.serial + 1
        ready = [b for b in self.builds.values() if b.verified and b.serial < oldest_read]
        for build in ready:
            self.state.finish_merge(build.serial, build.plan)
            del self.jobs[build.serial], self.builds[build.serial]
        if answers or ready:
            self._unsettled += 1
            self.state.journal.when_durable(partial(self._results_durable, answers, ready))

    def _apply(self, flight: Flight) -> bytes:
        fetched = flight.fetched or b""
        block = self.state.finish_read(flight.serial, flight.plan, fetched, flight.access.apply)
        # Only now: a read that could not be applied must go on holding back all that follow it.
        del self.jobs[self.flights.popleft().serial]
        return block

    def _results_durable(
        self, answers: list[tuple[Call | None, bytes]], builds: list[Build]
    ) -> None:
        for call, block in answers:
            if call is not None:
                call.answer(block)
                self.answered += 1
        self.unanswered -= len(answers)
        self.finished += len(answers) + len(builds)
        self.committed += [build.plan for build in builds if build.plan.sources]
        self._unsettled -= 1
        self._changed()
