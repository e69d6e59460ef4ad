"""Sends durable plans within one session: in plan order in each partition, in parallel across.

A new session starts from the oldest unfinished plan, so a retry is the same as a first try.
"""

from collections import defaultdict, deque

from twinveil.engine.context import Context
from twinveil.engine.merger import run_merge
from twinveil.engine.reader import Reader
from twinveil.engine.session import Session
from twinveil.oram.pipeline import Build, Flight
from twinveil.oram.plans import MergePlan
from twinveil_protocol.wire import messages as m


class Dispatcher:
    def __init__(self, context: Context, session: Session) -> None:
        self.retiring = 0
        self._context = context
        self._session = session
        self._reader = Reader(context, session)
        self._lanes: defaultdict[int, deque[Flight | Build]] = defaultdict(deque)
        self._merging: set[int] = set()

    async def run(self) -> None:
        pipeline = self._context.pipeline
        sent = next(iter(pipeline.jobs), pipeline.durable_serial + 1) - 1
        while True:
            while pipeline.committed:
                self.retiring += 1
                self._session.links.tasks.spawn(self._retire(pipeline.committed.pop()))
            if pipeline.durable_serial > sent:
                await self._session.touch()
                serials = range(sent + 1, pipeline.durable_serial + 1)
                sent = serials[-1]
                self._enqueue([pipeline.jobs[s] for s in serials if s in pipeline.jobs])
            elif not pipeline.committed:
                await self._context.changed.next()

    def _enqueue(self, jobs: list[Flight | Build]) -> None:
        ready: list[Flight] = []
        for job in jobs:
            self._context.sent_numbers[job.plan.partition] = job.plan.number
            if not (job.verified if isinstance(job, Build) else job.fetched is not None):
                self._lanes[job.plan.partition].append(job)
                self._advance(job.plan.partition, ready)
        self._reader.send(ready)

    def _advance(self, partition: int, ready: list[Flight]) -> None:
        """What comes after a merge names its level, and so waits until that is verified."""
        lane = self._lanes[partition]
        while lane and partition not in self._merging:
            job = lane.popleft()
            if isinstance(job, Flight):
                ready.append(job)
            else:
                self._merging.add(partition)
                self._session.links.tasks.spawn(self._merge(job))

    async def _merge(self, build: Build) -> None:
        await run_merge(self._context, self._session, build)
        self._merging.remove(build.plan.partition)
        ready: list[Flight] = []
        self._advance(build.plan.partition, ready)
        self._reader.send(ready)
        self._context.changed.notify()

    async def _retire(self, plan: MergePlan) -> None:
        """If this is lost, the next session's sweep deletes the sources instead."""
        links = self._session.links
        builds = tuple(build for build, _ in plan.sources)
        link = self._session.link(plan.source_cloud, plan.partition)
        await link.ask(m.Retire(op=links.op(), partition=plan.partition, builds=builds), m.Done)
        self.retiring -= 1
        self._context.changed.notify()
