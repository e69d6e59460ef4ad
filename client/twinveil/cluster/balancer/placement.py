"""Finds a shard's actor, or has a worker take the shard up.

It keeps no directory: each time, it asks the workers that Dask lists what they hold, and what is
on their disks. Balancers may race here. That costs only time, since the shards exclude each other.
"""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Iterable

from twinveil.cluster.messages import Grant, Survey, Way
from twinveil.cluster.runtime.connection import Connection, WorkerLostError
from twinveil.cluster.runtime.remote import Remote
from twinveil.errors import TwinveilError
from twinveil_protocol.support import awake

log = logging.getLogger("twinveil")

_RESTART_SECONDS = 10  # for which a worker is awaited, even if its shards could move with no loss
_CROWDING_SECONDS = 5  # the same, if a worker that is busy already has their disk too


class AwaitingDiskError(TwinveilError):
    """The shard will come back, from its disk or else from its checkpoint. Callers only wait."""


class Placement:
    def __init__(self, connection: Connection, grant: Grant, lost_after: float) -> None:
        self.grant = grant
        self.lost_after = lost_after
        self._connection = connection
        self._chosen: dict[int, str] = {}  # by shard
        self._missing_since: dict[int, float] = {}
        self._is_touched: set[int] = set()  # missing shards that cannot be taken over
        self._workers = 0  # how many there usually are
        self._short_since: float | None = None
        self._surveying: asyncio.Task[dict[str, Survey]] | None = None

    async def survey(self) -> dict[str, Survey]:
        """Shards that are looked for at once share one."""
        if self._surveying is None or self._surveying.done():
            self._surveying = asyncio.create_task(self._connection.survey(self.grant.place))
            self._surveying.add_done_callback(lambda x: x.cancelled() or x.exception())
        try:
            surveys = await asyncio.shield(self._surveying)
        except (TwinveilError, ValueError) as error:
            if not self._workers:
                raise
            raise WorkerLostError(str(error)) from None  # an unfit worker may leave again
        if not surveys:
            raise WorkerLostError("the Dask cluster has no worker that answers")
        if len(surveys) >= self._workers:
            self._workers, self._short_since = len(surveys), None
        return surveys

    def close(self) -> None:
        if self._surveying is not None:
            self._surveying.cancel()

    async def for_new(self, shard: int) -> Remote:
        surveys = await self.survey()
        return await self._start(shard, surveys, surveys)

    async def holder(self, shard: int) -> Remote | None:
        surveys = await self.survey()
        holders = [worker for worker, x in surveys.items() if x.sights[shard].held]
        return await self._start(shard, surveys, holders) if holders else None

    async def locate(self, shard: int) -> tuple[Remote, Way]:
        """The actor to ask for the shard, and the most that it may do to get it."""
        surveys = await self.survey()
        sights = {worker: survey.sights[shard] for worker, survey in surveys.items()}
        way: Way = "open"
        workers = [worker for worker, x in sights.items() if x.held]
        if not workers:
            workers = [
                x.handed_to for x in sights.values() if x.handed_to and x.handed_to in sights
            ]
            way = "take over" if workers else way
        if not workers:
            workers = [worker for worker, x in sights.items() if x.on_disk]
            if workers and all(any(x.held for x in surveys[each].sights) for each in workers):
                self._await_restart(len(surveys))
        if workers:
            self.found(shard)
        else:
            way = self._without_disk(shard, any(x.vanished for x in sights.values()))
        return await self._start(shard, surveys, workers or surveys), way

    def _await_restart(self, workers: int) -> None:
        """Dask restarts a worker in seconds. Its shards would crowd the others for good."""
        if workers < self._workers:
            self._short_since = self._short_since or awake.now()
            if awake.seconds_since(self._short_since) < _CROWDING_SECONDS:
                raise AwaitingDiskError
            self._workers, self._short_since = workers, None

    def found(self, shard: int) -> None:
        self._missing_since.pop(shard, None)
        self._is_touched.discard(shard)

    def _without_disk(self, shard: int, has_vanished: bool) -> Way:
        """A machine that restarts looks like one that is lost, so only time can tell."""
        if shard not in self._missing_since and not has_vanished and self.lost_after:
            log.warning("shard %d is on no worker's disk, and is being waited for", shard)
        waited = awake.seconds_since(self._missing_since.setdefault(shard, awake.now()))
        if self.lost_after != math.inf and (has_vanished or waited >= self.lost_after):
            return "read out"
        if shard not in self._is_touched and (has_vanished or waited >= _RESTART_SECONDS):
            return "take over"
        if self.lost_after == math.inf:
            raise WorkerLostError("it is on no worker's disk, and lost_after forbids any loss")
        raise AwaitingDiskError

    def cannot_take_over(self, shard: int) -> None:
        if shard in self._missing_since:
            self._is_touched.add(shard)

    async def _start(self, shard: int, surveys: dict[str, Survey], among: Iterable[str]) -> Remote:
        """On whichever of those workers has the fewest of the other shards."""
        homes = self._chosen | {
            other: worker
            for worker, survey in surveys.items()
            for other, sight in enumerate(survey.sights)
            if sight.held
        }
        load = Counter(worker for other, worker in homes.items() if other != shard)
        worker = self._chosen[shard] = min(among, key=lambda x: (load[x], x))
        remote = Remote(self._connection, self.grant, shard, worker)
        await remote.start(surveys[worker].process)
        return remote
