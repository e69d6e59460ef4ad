"""A sync into the volume."""

import contextlib
import shutil
import stat
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

from twinveil import LoadError, VolumeFullError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import Content, File, full_mode
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.catalogue.size_limit import PLANNED_FILE, require_fit
from twinveil.files.loading import put_by_load
from twinveil.files.local.folders import Folders, cooperatively
from twinveil.files.local.sources import LocalReader, blocks_needed
from twinveil.files.local.upload import enter
from twinveil.files.sync import unfinished
from twinveil.files.sync.matching import begins_with
from twinveil.files.sync.plan import Plan, Report
from twinveil.files.sync.room import Job, in_fitting_order
from twinveil.files.sync.rounds import padded_total
from twinveil.files.sync.sending import Sender

# What the disk of the volume's folder must have free for a load: times the data for its sealed
# copy, and times the volume's size for the clouds of a local volume.
_DISK_FOR_SPOOL, _DISK_FOR_LOCAL_CLOUDS = 2, 3


class SyncUp:
    """Get one from `prepare`, and then call `run` or `rehearse`."""

    def __init__(self, catalogue: Catalogue, plan: Plan, jobs: list[Job]) -> None:
        self._catalogue, self._plan, self._jobs = catalogue, plan, jobs
        self._needs_room = False  # that only deleting first can give

    @classmethod
    async def prepare(cls, catalogue: Catalogue, plan: Plan) -> Self:
        """It changes nothing. Raises VolumeFullError if the sync cannot fit."""
        self = cls(catalogue, plan, await _jobs(catalogue, plan))
        try:
            await self._fit()
        except VolumeFullError:
            self._needs_room = True
            await self._fit()
        return self

    async def _fit(self) -> None:
        catalogue, report = self._catalogue, Report()
        await self._begin(draft := catalogue.draft(), report)
        self._jobs = in_fitting_order(catalogue, draft, self._jobs)
        async for job in cooperatively(self._jobs):
            self._enter(draft, job, PLANNED_FILE, report)
        require_fit(catalogue.volume, draft, sum(job.blocks for job in self._jobs))

    @property
    def size_bytes(self) -> int:
        """Of all that is yet to be read."""
        stored_bytes = sum(job.start.size_bytes for job in self._jobs if job.start)
        return sum(job.local.size_bytes for job in self._jobs) - stored_bytes

    async def rehearse(self, report: Report) -> None:
        await self._begin(draft := self._catalogue.draft(), report)
        async for job in cooperatively(self._jobs):
            planned = replace(PLANNED_FILE.content, size_bytes=job.local.size_bytes)
            self._enter(draft, job, replace(PLANNED_FILE, content=planned), report)
        await self._finish(draft, report, failed=False)

    async def run(
        self,
        report: Report,
        advance: Callable[[int], object] = lambda _: None,
        load_progress: Callable[[int, int], None] | None = None,
    ) -> None:
        begun = False

        async def carry_out(catalogue: Catalogue, then: Callable[[], None] = lambda: None) -> None:
            nonlocal begun
            begun = True
            async with catalogue.editing() as edit:
                await self._begin(edit, report)
            then()
            with contextlib.closing(Folders(catalogue.volume.path)) as folders:
                reader, options = LocalReader(folders, report.outcome, advance), self._plan.options
                entering = partial(self._enter, report=report)
                await Sender(catalogue, reader, options, self._jobs, entering, report.loaded).run()
            async with catalogue.editing() as edit:
                await self._finish(edit, report, failed=bool(reader.failed))

        async def by_load() -> bool:
            """False if another process has begun to use the volume first."""
            try:
                await put_by_load(self._catalogue.volume, carry_out, load_progress)
            except LoadError:
                if begun:
                    raise
            return begun

        try:
            with contextlib.ExitStack() as holds, contextlib.ExitStack() as starts:
                for content in self._stored_contents():
                    holds.enter_context(self._catalogue.space.holding(content))
                for start in filter(None, (job.start for job in self._jobs)):
                    starts.enter_context(self._catalogue.space.holding(start))
                report.loaded = await self._suits_a_load()
                report.loaded = report.loaded and await by_load()
                if not report.loaded:
                    await carry_out(self._catalogue, holds.close)
        except VolumeFullError as error:
            raise VolumeFullError(
                "the volume filled up, since files grew during the sync. What was committed "
                "stays. Remove files or grow the volume, and run it again"
            ) from error

    def _stored_contents(self) -> list[Content]:
        """Those that get new names, which another process might remove before that."""
        twins = (pair.twin.stored for pair in self._plan.changes if pair.twin is not None)
        return [twin.content for twin in twins if isinstance(twin, File)]

    async def _suits_a_load(self) -> bool:
        """It depends on the padded total alone, and on the local disk."""
        volume, needs = self._catalogue.volume, [job.blocks for job in self._jobs]
        total = padded_total(self._plan.options, volume.block_size, needs)
        size_bytes = min(total, volume.block_count) * volume.block_size
        if not await self._catalogue.load_is_cheaper(size_bytes):
            return False
        clouds_bytes = _DISK_FOR_LOCAL_CLOUDS * volume.size if volume.status().local else 0
        return shutil.disk_usage(volume.path).free >= _DISK_FOR_SPOOL * size_bytes + clouds_bytes

    async def _begin(self, edit: Edit, report: Report) -> None:
        """All that needs no access. Renames are made together, so a swap loses nothing."""
        plan, resumed = self._plan, {job.path for job in self._jobs if job.start}
        if not plan.scan_failed:
            unfinished.drop_below(edit, () if self._needs_room else plan.stored_top, resumed)
        if self._needs_room and plan.deletes:
            await self._delete_extras(edit, report)
        async for pair in cooperatively(plan.changes):
            path, local, kind = plan.stored_top + pair.path, pair.local, pair.local_kind
            if local is None or kind is None or (kind == stat.S_IFREG and pair.twin is None):
                continue
            if pair.clashes:
                self._delete(edit, pair.path, report)
            if pair.twin is not None and isinstance(old := pair.twin.stored, File):
                edit.put(
                    path, replace(old, mode=stat.S_IMODE(local.st_mode), mtime_ns=local.mtime_ns)
                )
            else:
                enter(edit, path, local)
            report.done(pair, kind)

    def _enter(self, edit: Edit, job: Job, file: File, report: Report) -> None:
        if job.pair.clashes:
            self._delete(edit, job.pair.path, report)
        edit.put(job.path, file)
        report.done(job.pair, stat.S_IFREG, file.content.size_bytes)

    async def _finish(self, edit: Edit, report: Report, failed: bool) -> None:
        """A file that could not be sent may be the new name of one that would be deleted."""
        plan = self._plan
        if plan.deletes and not failed:
            await self._delete_extras(edit, report)
        elif plan.options.delete:
            report.undeleted = sum(bool(edit.find(plan.stored_top + x.path)) for x in plan.extras)

    async def _delete_extras(self, edit: Edit, report: Report) -> None:
        async for pair in cooperatively(self._plan.extras):
            self._delete(edit, pair.path, report)

    def _delete(self, edit: Edit, path: VolumePath, report: Report) -> None:
        if (top := edit.find(self._plan.stored_top + path)) is not None:
            for below, entry in edit.walk(top):
                report.deleted(path + below, stat.S_IFMT(full_mode(entry)))
            edit.remove(self._plan.stored_top + path, recursive=True)


async def _jobs(catalogue: Catalogue, plan: Plan) -> list[Job]:
    starts, block_size, jobs = unfinished.all_in(catalogue.tree), catalogue.volume.block_size, []
    with contextlib.closing(Folders(catalogue.volume.path)) as folders:
        async for pair in cooperatively(plan.changes):
            if (local := pair.local) is None or pair.local_kind != stat.S_IFREG or pair.twin:
                continue
            start = starts.get(path := plan.stored_top + pair.path)
            if start is not None and not await begins_with(folders, local, start, block_size):
                start = None
            blocks = blocks_needed(folders, local, block_size, start.size_bytes if start else 0)
            jobs.append(Job(pair, local, path, blocks, start))
    return jobs
