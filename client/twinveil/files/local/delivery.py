"""The local side of a get: it makes files, folders and symlinks, and notes what goes wrong.

Nothing is written outside the destination: folders are entered without following symlinks, and a
file is written as a draft and then renamed, which replaces a link instead of following it.
"""

import asyncio
import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from twinveil.files.catalogue.entries import ROOT, Content, Entry, File, Link
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.contents import damaged
from twinveil.files.local.drafts import Draft, if_allowed, make_link, set_attributes, sync, unlock
from twinveil.files.local.folders import Folders, LocalPath, cooperatively, is_descriptor_link
from twinveil.files.local.local_names import LocalNames
from twinveil.files.outcome import Outcome
from twinveil_protocol.support.concurrency import finish
from twinveil_protocol.support.workers import in_thread

# Owners are not kept, so these bits would lend out the rights of whoever runs the get.
SET_ID = stat.S_ISUID | stat.S_ISGID
# Whole files wait to be synced together, which costs a disk little more than one of them.
_GROUP_FILES = 32
_GROUP_BYTES = 2**23
_SYNCING_THREADS = 4


@dataclass(frozen=True, slots=True)
class Wanted:
    path: VolumePath
    entry: Entry
    target: LocalPath


class Delivery:
    """The local side of one get. What goes wrong here is noted, and never raised."""

    def __init__(
        self, folders: Folders, outcome: Outcome, advance: Callable[[int], object]
    ) -> None:
        self._folders, self._outcome, self._advance = folders, outcome, advance
        self._names = LocalNames(folders)
        self._made: list[Wanted] = []
        self._changed: dict[LocalPath, None] = {}  # folders with new names in them
        self._begun: set[Arrival] = set()
        self._whole: list[Arrival] = []
        self._unsynced_bytes = 0

    @contextlib.contextmanager
    def noting_problem(self, path: LocalPath) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._outcome.problems.append(path.blamed_for(error))

    def prepare(self, item: Wanted) -> "tuple[Content, Arrival] | None":
        """Make a folder or a symlink, or the folders above a file."""
        if isinstance(item.entry, File):
            arrival = Arrival(self, item)
            try:
                if item.target.is_named and os.path.islink(bytes(item.target)):
                    self._names.claim(item.target, item.path)  # this get may have made it
                    arrival.item = replace(item, target=_behind_link(str(item.target)))
                self._names.make_folders(arrival.item.target.parent)
            except OSError as error:
                arrival.error = error
            return item.entry.content, arrival
        with self.noting_problem(item.target):
            if isinstance(item.entry, Link):
                self._make_link(item, item.entry)
            else:
                self._make_folder(item)
            self._count(item)
        return None

    def _count(self, item: Wanted) -> None:
        self._changed[item.target.parent] = None
        self._outcome.count(item.entry)

    def _make_link(self, item: Wanted, link: Link) -> None:
        target = item.target
        self._names.make_folders(target.parent)
        if target.is_named and os.path.islink(str(target)):
            if os.readlink(bytes(target)) == link.target:
                return
            raise OSError(errno.EEXIST, "A symlink that is named as DEST is never replaced")
        is_new = self._names.claim(target, item.path)
        parent = self._folders.enter(target.parent)
        self._outcome.not_kept(target, make_link(parent, target.name, link.target, link.mtime_ns))
        self._names.record(target, item.path, is_new)

    def _make_folder(self, item: Wanted) -> None:
        if not _has_own_mode(item):
            self._names.make_folders(item.target)
            return
        self._names.make_folders(item.target, 0o700)
        unlock(self._folders, item.target)
        self._made.append(item)

    async def write(self, arrival: "Arrival", data: bytes, hole_bytes: int = 0) -> None:
        self._advance(len(data) + hole_bytes)
        if len(self._whole) >= _GROUP_FILES or (
            self._whole and self._unsynced_bytes > _GROUP_BYTES
        ):
            await self.publish_whole()
        if arrival.error is not None:
            return
        try:
            if arrival not in self._begun:
                self._begun.add(arrival)
                arrival.draft.create(self._folders.enter(arrival.item.target.parent))
            arrival.draft.write(data)
            if hole_bytes:
                arrival.draft.skip(hole_bytes)
            self._unsynced_bytes += len(data)
        except OSError as error:
            arrival.error = error
            self._discard(arrival)  # at once, since the other files may need its room

    def end(self, arrival: "Arrival", intact: bool) -> None:
        if not intact:
            self._outcome.problems.append(damaged(arrival.item.path))
            self._discard(arrival)
        elif arrival.error is not None:
            self._outcome.problems.append(arrival.item.target.blamed_for(arrival.error))
        else:
            self._whole.append(arrival)

    async def publish_whole(self) -> None:
        whole, self._whole, self._unsynced_bytes = self._whole, [], 0
        errors = await _sync_all([arrival.draft.descriptor for arrival in whole])
        for arrival in whole:
            with self.noting_problem(arrival.item.target):
                if (error := errors.get(arrival.draft.descriptor)) is not None:
                    raise error
                self._publish(arrival.item, arrival.draft)
            self._discard(arrival)

    def _publish(self, item: Wanted, draft: Draft) -> None:
        entry, target = item.entry, item.target
        lost = set_attributes(draft.descriptor, entry.mode & ~SET_ID, entry.mtime_ns)
        is_new = self._names.claim(target, item.path)
        draft.publish(self._folders.enter(target.parent), target.name)
        self._names.record(target, item.path, is_new)
        self._outcome.not_kept(target, lost)
        self._count(item)

    async def finish(self) -> None:
        await self.publish_whole()
        changed = list(self._changed)
        for start in range(0, len(changed), _GROUP_FILES):
            await self._sync_folders(changed[start : start + _GROUP_FILES])
        # Last, since filling a folder changes its time, and its mode may forbid it.
        async for item in cooperatively(reversed(self._made)):
            with self.noting_problem(item.target), self._folders.opened(item.target) as descriptor:
                lost = set_attributes(descriptor, item.entry.mode, item.entry.mtime_ns)
                self._outcome.not_kept(item.target, lost)

    async def _sync_folders(self, paths: list[LocalPath]) -> None:
        opened: dict[int, LocalPath] = {}
        with contextlib.ExitStack() as stack:
            for path in paths:
                with (
                    self.noting_problem(path),
                    if_allowed(),
                ):  # a write-only folder cannot be opened
                    opened[stack.enter_context(self._folders.opened(path))] = path
            for descriptor, error in (await _sync_all(list(opened))).items():
                if not isinstance(error, PermissionError):
                    self._outcome.problems.append(opened[descriptor].blamed_for(error))

    def _discard(self, arrival: "Arrival") -> None:
        with contextlib.suppress(OSError):
            arrival.draft.close()
        if arrival.draft.exists:
            with contextlib.suppress(OSError):
                arrival.draft.discard(self._folders.enter(arrival.item.target.parent))
        self._begun.discard(arrival)

    def close(self) -> None:
        for arrival in list(self._begun):
            self._discard(arrival)


@dataclass(eq=False, slots=True)
class Arrival:
    """Receives one file."""

    delivery: Delivery
    item: Wanted
    draft: Draft = field(default_factory=Draft)
    error: OSError | None = None

    async def write(self, data: bytes) -> None:
        await self.delivery.write(self, data)

    async def skip(self, size_bytes: int) -> None:
        await self.delivery.write(self, b"", size_bytes)

    def end(self, intact: bool) -> None:
        self.delivery.end(self, intact)


def _has_own_mode(item: Wanted) -> bool:
    """A folder that only receives the contents of another keeps its mode and time."""
    return bool(item.target.names) and item.entry is not ROOT


def _behind_link(name: str) -> LocalPath:
    """A symlink that the user named as the destination stays, and its file is replaced."""
    try:
        os.stat(name)  # the kernel may forbid following another user's link, as in /tmp
    except FileNotFoundError:
        raise OSError(errno.ENOENT, "Is a symlink to nothing, and is left alone") from None
    if is_descriptor_link(name):
        raise OSError(errno.EEXIST, "Names an open descriptor, and is left alone")
    return LocalPath.named(os.path.realpath(name))


async def _sync_all(descriptors: list[int]) -> dict[int, OSError]:
    """Returns the failures. On threads, so that the accesses in flight go on."""
    errors: dict[int, OSError] = {}

    def sync_some(first: int) -> None:
        for descriptor in descriptors[first::_SYNCING_THREADS]:
            try:
                sync(descriptor)
            except OSError as error:
                errors[descriptor] = error

    firsts = range(min(_SYNCING_THREADS, len(descriptors)))
    await finish(asyncio.gather(*(in_thread(partial(sync_some, first)) for first in firsts)))
    return errors
