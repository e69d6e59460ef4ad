"""A sync out of the volume."""

import contextlib
import errno
import os
import stat
from collections import Counter
from collections.abc import Callable

from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import MOST_FILE_BYTES, Content, Entry, File, Folder
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.contents import read_content
from twinveil.files.local.delivery import SET_ID, Arrival, Delivery, Wanted
from twinveil.files.local.drafts import set_attributes
from twinveil.files.local.folders import Folders, LocalPath, cooperatively
from twinveil.files.local.local_names import loosely
from twinveil.files.local.rereading import READ_BYTES, changed_error
from twinveil.files.local.sources import Found, opened
from twinveil.files.sync import staging
from twinveil.files.sync.deleting import Deleter, is_leftover
from twinveil.files.sync.plan import Pair, Plan, Report, is_below
from twinveil.files.sync.rounds import Rounds


def size_bytes(plan: Plan) -> int:
    """Of all that the sync writes."""
    return sum(_size_bytes(pair) for pair in plan.changes if pair.twin is not pair)


def _size_bytes(pair: Pair) -> int:
    return pair.stored.content.size_bytes if isinstance(pair.stored, File) else 0


def rehearse_down(plan: Plan, report: Report) -> None:
    for pair in plan.changes:
        if pair.clashes:
            report.deleted(pair.path, pair.local_kind)
        report.done(pair, pair.stored_kind or 0, _size_bytes(pair))
    extras = [pair for pair in plan.extras if plan.options.delete and not is_leftover(pair)]
    for pair in extras if plan.deletes else ():
        report.deleted(pair.path, pair.local_kind)
    report.undeleted = 0 if plan.deletes else len(extras)


async def sync_down(
    catalogue: Catalogue,
    plan: Plan,
    report: Report,
    advance: Callable[[int], object] = lambda _: None,
) -> None:
    with contextlib.ExitStack() as stack:
        for pair in plan.changes:
            if isinstance(pair.stored, File):
                stack.enter_context(catalogue.space.holding(pair.stored.content))
        folders = stack.enter_context(contextlib.closing(Folders(catalogue.volume.path)))
        down = _Down(catalogue, folders, plan, report, advance)
        await stack.enter_context(contextlib.closing(down)).run()
    await catalogue.end_as_a_put()


class _Down(Delivery):
    def __init__(
        self,
        catalogue: Catalogue,
        folders: Folders,
        plan: Plan,
        report: Report,
        advance: Callable[[int], object],
    ) -> None:
        super().__init__(folders, report.outcome, advance)
        self._catalogue, self._plan, self._report = catalogue, plan, report
        self._block_size = catalogue.volume.block_size
        self._deleter = Deleter(folders, report)
        self._pairs = {plan.stored_top + pair.path: pair for pair in plan.changes}
        self._new_folders = {
            x.path for x in plan.changes if x.stored_kind == stat.S_IFDIR and not x.twin
        }
        self._extras = [pair for pair in plan.extras if plan.deletes or is_leftover(pair)]
        self._staged: dict[Pair, LocalPath] = {}
        self._refused: set[VolumePath] = set()

    async def run(self) -> None:
        """All that needs no access comes before the first one, where it leaves no gaps."""
        plan, problems = self._plan, self._outcome.problems
        known_problems = len(problems)
        await self._open_folders()
        await self._stage_renames()
        await self._deleter.delete(self._in_the_way())
        reads = [x async for pair in cooperatively(plan.changes) if (x := await self._make(pair))]
        needs = [self._blocks_from(content, start) for content, start, _ in reads]
        async with Rounds(self._catalogue.volume, plan.options, needs, self._end_round) as transfer:
            for content, start, arrival in reads:
                await read_content(transfer, content, arrival, range(start, content.size_bytes))
        await self.publish_whole()
        # A file that could not be copied may be the new name of one that would be deleted.
        failed = len(problems) > known_problems
        await self._deleter.delete(x for x in self._extras if is_leftover(x) or not failed)
        if plan.options.delete and (failed or not plan.deletes):
            staying = (pair for pair in plan.extras if pair not in self._deleter.gone)
            self._report.undeleted = sum(not is_leftover(pair) for pair in staying)
        await self.finish()

    async def _end_round(self) -> None:
        await self._catalogue.end_as_a_put()

    def _wanted(self, path: VolumePath, entry: Entry) -> Wanted:
        return Wanted(self._plan.stored_top + path, entry, self._plan.local_top.below(*path))

    def _old_folder_above(self, path: VolumePath) -> VolumePath:
        while (path := path[:-1]) and path in self._new_folders:
            pass
        return path

    async def _open_folders(self) -> None:
        """Each in which something changes is made writable, until it gets its mode and time."""
        plan, tree = self._plan, self._catalogue.tree
        paths = {pair.path[:-1] for pair in (*plan.changes, *self._extras) if pair.path}
        paths |= {x.path for x in plan.changes if x.stored_kind == stat.S_IFDIR}
        async for path in cooperatively(sorted(paths - self._new_folders)):
            if isinstance(folder := tree.find(plan.stored_top + path), Folder):
                self.prepare(self._wanted(path, folder))

    async def _stage_renames(self) -> None:
        """Before any name is replaced, so that a swap loses nothing."""
        renamed = [(x, x.twin) for x in self._plan.changes if x.twin and x.twin is not x]
        uses, movable = Counter(twin for _, twin in renamed), set(self._extras)
        async for pair, twin in cooperatively(renamed):
            if (old := twin.local) is None or not isinstance(file := pair.stored, File):
                continue
            name = staging.draft_name(self._plan.local_top.below(*pair.path))
            draft = self._plan.local_top.below(*self._old_folder_above(pair.path), name)
            uses[twin] -= 1
            is_last = twin in movable and not uses[twin]
            if is_last and staging.move_in(self._folders, old, draft):
                self._deleter.note(twin)
            elif not await staging.copy_in(
                self._folders, old, draft, file.content, self._block_size
            ):
                pair.twin = None
                continue
            self._staged[pair] = draft

    def _in_the_way(self) -> list[Pair]:
        """Also names that a disk may take for a new one, which would go with them later."""
        changes = self._plan.changes
        new = {loosely(x.path) for x in changes if x.local is None and x.path}
        clashes = [pair for pair in changes if pair.clashes]
        tops = {pair.path for pair in clashes}
        tops |= {x.path for x in self._extras if loosely(x.path) in new}
        return clashes + [pair for pair in self._extras if is_below(pair.path, tops)]

    async def _make(self, pair: Pair) -> tuple[Content, int, Arrival] | None:
        """Do what needs no access. For a file that must be read, returns from where on."""
        if (entry := pair.stored) is None or (pair.twin is pair and isinstance(entry, Folder)):
            return None
        item = self._wanted(pair.path, entry)
        if pair.twin is pair and pair.local is not None and isinstance(entry, File):
            with self.noting_problem(item.target):
                self._update(pair, pair.local, entry)
            return None
        if not self._is_free(pair, item.target):
            if (staged := self._staged.get(pair)) is not None:
                with contextlib.suppress(OSError):
                    os.unlink(staged.name, dir_fd=self._folders.enter(staged.parent))
            return None
        if (prepared := self.prepare(item)) is None:
            return None
        content, arrival = prepared
        draft = item.target.parent.below(staging.draft_name(item.target))
        if pair in self._staged:
            with contextlib.suppress(OSError):  # then the draft is missing, which is reported
                staging.move(self._folders, self._staged[pair], draft)
            arrival.draft = staging.LastingDraft(draft.name, content.size_bytes)
            self._advance(content.size_bytes)
            await arrival.write(b"")
            arrival.end(intact=True)
            return None
        start = await staging.sound_bytes(self._folders, draft, content, self._block_size)
        arrival.draft = staging.LastingDraft(draft.name, start)
        self._advance(start)
        return content, start, arrival

    def _is_free(self, pair: Pair, target: LocalPath) -> bool:
        """A name that was not listed but is there belongs to another file, which must stay."""
        if is_below(pair.path, self._refused):
            return False
        if pair.local is not None and not pair.clashes:
            return True
        try:
            os.lstat(target.name, dir_fd=self._folders.enter(target.parent))
        except OSError:
            return True  # any cause but its absence shows when it is made
        text = "The name is taken, perhaps by one that the disk does not tell apart from it"
        self._outcome.problems.append(OSError(errno.EEXIST, text, str(target)))
        self._refused.add(pair.path)
        return False

    def _update(self, pair: Pair, local: Found, file: File) -> None:
        """If the disk cannot keep the mode or the time any better, the file counts as unchanged."""
        with opened(self._folders, local.source) as descriptor:
            if not local.is_still(os.fstat(descriptor)):
                raise changed_error()
            lost = set_attributes(descriptor, file.mode & ~SET_ID, file.mtime_ns)
            status = os.fstat(descriptor)
        self._outcome.not_kept(local.source, lost)
        if local.is_still(status) and status.st_mode == local.st_mode:
            self._report.unchanged += 1
        else:
            self._report.done(pair, stat.S_IFREG)

    def _blocks_from(self, content: Content, start: int) -> int:
        if not start:
            return content.block_count
        return sum(
            1 for _ in block_map.pointers(content.root, start // self._block_size, MOST_FILE_BYTES)
        )

    def _count(self, item: Wanted) -> None:
        super()._count(item)
        if (pair := self._pairs.get(item.path)) is not None:
            self._report.done(pair, pair.stored_kind or 0, _size_bytes(pair))

    def close(self) -> None:
        """After an interruption, the drafts of large files stay for the next run."""
        for arrival in list(self._begun):
            if _size_bytes(self._pairs[arrival.item.path]) > READ_BYTES:
                self._begun.discard(arrival)
                with contextlib.suppress(OSError):
                    arrival.draft.close()
        super().close()
