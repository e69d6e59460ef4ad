"""Puts local files, folders and symlinks into a volume: one transfer, and then one commit."""

import asyncio
import contextlib
import errno
import os
import stat
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import File, Link
from twinveil.files.catalogue.paths import VolumePath, show
from twinveil.files.catalogue.size_limit import PLANNED_FILE, require_fit
from twinveil.files.contents import Writer
from twinveil.files.local.folders import Folders, LocalPath, cooperatively
from twinveil.files.local.rereading import READ_BYTES, Reading, changed_error
from twinveil.files.outcome import Outcome
from twinveil.files.transfer import Transfer

_MOST_CONFIRMING = 16


@dataclass(frozen=True, slots=True)
class Found:
    """A local file, folder or symlink, as it was when it was listed."""

    source: LocalPath
    st_mode: int
    mtime_ns: int
    size_bytes: int  # 0 unless it is a file
    target: bytes  # empty unless it is a symlink


def look_at(folders: Folders, source: LocalPath) -> Found:
    try:
        parent = folders.enter(source.parent)
        status = os.stat(source.name, dir_fd=parent, follow_symlinks=False)
        kind = stat.S_IFMT(status.st_mode)
        if kind not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
            raise _special_file_error()
        target = os.readlink(source.name, dir_fd=parent) if kind == stat.S_IFLNK else b""
        if kind == stat.S_IFDIR:
            with folders.opened(source):
                pass  # fsspec's own walk takes a folder that it may not list for an empty one
    except OSError as error:
        raise source.blamed_for(error) from None
    size_bytes = status.st_size if kind == stat.S_IFREG else 0
    return Found(source, status.st_mode, status.st_mtime_ns, size_bytes, target)


def scan(volume_folder: Path, top: LocalPath, outcome: Outcome) -> list[tuple[VolumePath, Found]]:
    """`top` and all below it, by their paths from it. What cannot be stored is a problem."""
    found, waiting = [], [top]
    with contextlib.closing(Folders(volume_folder)) as folders:
        while waiting:
            source = waiting.pop()
            try:
                item = look_at(folders, source)
                if stat.S_ISDIR(item.st_mode):
                    waiting += map(source.below, sorted(folders.names_in(source), reverse=True))
            except OSError as error:
                outcome.problems.append(source.blamed_for(error))
            else:
                found.append((source.names[len(top.names) :], item))
    return found


async def upload(
    catalogue: Catalogue,
    items: Sequence[tuple[VolumePath, Found]],
    outcome: Outcome,
    pad_to_bytes: int = 0,
    advance: Callable[[int], object] = lambda _: None,
    exclusive: bool = False,
) -> None:
    """A file that cannot be read, or that changes, is a problem, and the rest is stored.

    Such a file costs the accesses of a good one. Any error stores nothing.
    """
    transfer = Transfer(catalogue.volume, pad_to_bytes)
    blocks = sum(transfer.blocks_for(item.size_bytes) for _, item in items)
    draft = await _rehearse(catalogue.draft(), items, exclusive)
    catalogue.space.require(blocks)
    require_fit(catalogue.volume, draft, blocks)
    del draft
    with contextlib.ExitStack() as stack:
        folders = stack.enter_context(contextlib.closing(Folders(catalogue.volume.path)))
        async with _LocalReader(folders, outcome, advance) as reader, transfer:
            for path, item in items:
                if stat.S_ISREG(item.st_mode):
                    writer = Writer(catalogue.space, transfer, item.size_bytes)
                    stack.callback(writer.release)
                    await reader.copy(path, item, writer)
        async with catalogue.editing() as edit:
            async for path, item in cooperatively(items):
                if not stat.S_ISREG(item.st_mode):
                    _enter(edit, path, item, exclusive)
                    outcome.count(edit.entry(path))
                elif path in reader.files:
                    edit.put(path, reader.files[path], exclusive=exclusive)
                    outcome.count(reader.files[path])


async def _rehearse(
    draft: Edit, items: Sequence[tuple[VolumePath, Found]], exclusive: bool
) -> Edit:
    taken: set[VolumePath] = set()
    async for path, item in cooperatively(items):
        if not stat.S_ISDIR(item.st_mode):
            if path in taken:
                raise ValueError(f"two of the sources would both become {show(path)}")
            taken.add(path)
        if stat.S_ISREG(item.st_mode):
            draft.put(path, PLANNED_FILE, exclusive=exclusive)
        else:
            _enter(draft, path, item, exclusive)
    return draft


def _enter(edit: Edit, path: VolumePath, item: Found, exclusive: bool) -> None:
    mode = stat.S_IMODE(item.st_mode)
    if stat.S_ISDIR(item.st_mode):
        edit.put_folder(path, mode, item.mtime_ns)
    else:
        edit.put(path, Link(mode, item.mtime_ns, item.target), exclusive=exclusive)


class _LocalReader:
    """Reads the local files of one put. On leaving it, `files` has those that are sound."""

    def __init__(
        self, folders: Folders, outcome: Outcome, advance: Callable[[int], object]
    ) -> None:
        self.files: dict[VolumePath, File] = {}
        self._folders, self._outcome, self._advance = folders, outcome, advance
        self._confirming: deque[tuple[asyncio.Task[None], int]] = deque()

    async def copy(self, path: VolumePath, item: Found, writer: Writer) -> None:
        with contextlib.ExitStack() as stack:
            sent_bytes = 0
            try:
                descriptor = self._open(item.source)
                stack.callback(os.close, descriptor)
                if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                    raise changed_error()
                reading = Reading(descriptor)
                while True:
                    reading.add(data := os.read(descriptor, READ_BYTES))
                    if not data:
                        break
                    await writer.write(data)
                    sent_bytes += len(data)
                    self._advance(len(data))
            except OSError as error:
                self._outcome.problems.append(item.source.blamed_for(error))
                for start in range(sent_bytes, item.size_bytes, READ_BYTES):
                    await writer.write(bytes(min(READ_BYTES, item.size_bytes - start)))
                await writer.finish()
                return
            status = reading.status
            file = File(stat.S_IMODE(status.st_mode), status.st_mtime_ns, await writer.finish())
            confirming = self._confirm(path, file, item.source, reading)
            if sent_bytes <= READ_BYTES:
                await confirming
                return
            # Beside the next accesses, since a pause would show where the file ends.
            self._confirming.append((asyncio.create_task(confirming), descriptor))
            stack.pop_all()
        await self._wait(_MOST_CONFIRMING)

    def _open(self, source: LocalPath) -> int:
        # It may have become a symlink or a pipe since it was listed.
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        try:
            return os.open(source.name, flags, dir_fd=self._folders.enter(source.parent))
        except OSError as error:
            raise changed_error() if error.errno == errno.ELOOP else error from None

    async def _confirm(
        self, path: VolumePath, file: File, source: LocalPath, reading: Reading
    ) -> None:
        try:
            await reading.confirm()
        except OSError as error:
            self._outcome.problems.append(source.blamed_for(error))
        else:
            self.files[path] = file

    async def _wait(self, most_left: int) -> None:
        while len(self._confirming) > most_left:
            await self._confirming[0][0]
            os.close(self._confirming.popleft()[1])

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                await self._wait(0)
        finally:
            for task, descriptor in self._confirming:
                task.cancel()  # it does not read again
                os.close(descriptor)


def _special_file_error() -> OSError:
    return OSError(errno.ENOTSUP, "Only files, folders and symlinks can be stored")
