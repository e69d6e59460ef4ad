"""A volume's names and open files, by the rules of a local file system.

In its process, it must be the only one that changes the catalogue. Each change of names is a
commit, which also sets the time of the folders that it touches. Permissions are left to callers.
"""

import asyncio
import contextlib
import errno
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from twinveil import VolumeFullError
from twinveil.files.catalogue.catalogue import Catalogue, Changes
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import ROOT, Entry, File, Folder, Link, Place, empty_content
from twinveil.files.catalogue.paths import VolumePath, path_error
from twinveil.files.catalogue.tree import Tree
from twinveil.files.opened.open_file import OpenFile
from twinveil.files.opened.write_back import Buffers

# The root is in no folder. Its mode and time are kept under a number that no folder has.
_ROOT_PLACE = (2**48 - 2, b"root")


class PosixTree:
    """Call `close` in any case."""

    def __init__(self, catalogue: Catalogue, pad_to_bytes: int = 0) -> None:
        self.catalogue = catalogue
        self.buffers = Buffers(catalogue, pad_to_bytes)
        self._named: dict[Place, OpenFile] = {}
        self._files = set[OpenFile]()  # also those that have been removed
        catalogue.outside_watchers.append(self._notice)

    def _notice(self, changes: Changes) -> None:
        """An open file that another process has changed goes on as it was, without its name."""
        for place in changes.keys() & self._named.keys():
            file, entry = self._named[place], changes[place]
            if not isinstance(entry, File) or entry.content.version != file.stored.version:
                del self._named[place]
                file.place, file.displaced = None, True
            elif not file.unflushed:
                file.entry = entry

    # Look-ups

    def find(self, path: VolumePath) -> Entry | OpenFile:
        tree = self.catalogue.tree
        return self._named.get(_place(tree, path)) or _entry(tree, path)

    def folder(self, path: VolumePath) -> Folder:
        return _folder(self.catalogue.tree, path)

    # Names

    async def make_file(self, path: VolumePath, mode: int) -> None:
        await self._add(path, lambda _: File(mode, time.time_ns(), empty_content()))

    async def make_folder(self, path: VolumePath, mode: int) -> None:
        await self._add(path, lambda edit: Folder(mode, time.time_ns(), edit.new_number()))

    async def make_link(self, path: VolumePath, target: bytes) -> None:
        await self._add(path, lambda _: Link(0o777, time.time_ns(), target))

    async def _add(self, path: VolumePath, make: Callable[[Edit], Entry]) -> None:
        async with self.catalogue.editing() as edit:
            if not path or edit.at(place := _place(edit, path)) is not None:
                raise path_error(errno.EEXIST, path)
            edit.set(place, make(edit))
            _touch_parent(edit, path)

    async def remove(self, path: VolumePath, *, folder: bool = False) -> None:
        """A file that is open lives on, without a name, until it is released."""
        async with self.catalogue.editing() as edit:
            if isinstance(edit.entry(path), Folder) != folder:
                raise path_error(errno.ENOTDIR if folder else errno.EISDIR, path)
            place = _place(edit, path)
            edit.remove(path)
            _touch_parent(edit, path)
        await self._unname(self._named.pop(place, None))

    async def rename(self, source: VolumePath, target: VolumePath) -> None:
        """An open file is flushed first, or a crash could leave a stub in the target's place."""
        if isinstance(found := self.find(source), OpenFile):
            await found.flush()
        if source == target:
            return
        async with self.catalogue.editing() as edit:
            old, new = _place(edit, source), _place(edit, target)
            edit.move_all([(source, target)])
            _touch_parent(edit, source)
            _touch_parent(edit, target)
        replaced = self._named.pop(new, None)
        if (moved := self._named.pop(old, None)) is not None:
            self._named[new], moved.place, moved.copy.path = moved, new, target
        await self._unname(replaced)

    async def _unname(self, file: OpenFile | None) -> None:
        if file is not None:
            file.place = None
            await self._close_if_done(file)

    async def set(self, subject: VolumePath | OpenFile, **fields: Any) -> None:
        """Change an entry's `mode`, `mtime_ns` or `attributes`.

        For a file with unflushed data it waits for the flush, or a crash could leave the old
        bytes with the new time, which sync tools would take for the new bytes.
        """
        found = subject if isinstance(subject, OpenFile) else self.find(subject)
        if isinstance(found, OpenFile):
            waits = found.unflushed
            found.set(**fields)
            if not waits:
                await found.flush()
        elif not isinstance(subject, OpenFile):
            async with self.catalogue.editing() as edit:
                edit.set(place := _place(edit, subject), replace(_entry(edit, subject), **fields))
            if (opened_meanwhile := self._named.get(place)) is not None:
                opened_meanwhile.set(**fields)

    # Open files

    def open(self, subject: VolumePath | OpenFile) -> OpenFile:
        """Give it back with `release`."""
        tree = self.catalogue.tree
        if isinstance(subject, OpenFile):
            if (file := subject) not in self._files:
                raise path_error(errno.ENOENT, file.copy.path)
        elif (place := _place(tree, subject)) in self._named:
            file = self._named[place]
        else:
            file = self._named[place] = OpenFile(self.buffers, subject, place, tree.file(subject))
            self._files.add(file)
        file.openers += 1
        return file

    async def write(self, file: OpenFile, start: int, data: bytes) -> None:
        await self._with_room(lambda: file.write(start, data))

    async def truncate(self, file: OpenFile, size_bytes: int) -> None:
        whole_blocks = size_bytes + -size_bytes % self.buffers.block_size
        await self.catalogue.refresh()
        if whole_blocks < file.copy.size_bytes and not self.catalogue.space.free_blocks:
            await file.truncate(whole_blocks)  # which frees a block for the rest of the cut
        await self._with_room(lambda: file.truncate(size_bytes))

    async def _with_room(self, change: Callable[[], Awaitable[None]]) -> None:
        """Blocks that were overwritten are free only after a flush, so a full volume causes one."""
        try:
            await change()
        except VolumeFullError:
            for place, file in list(self._named.items()):
                stored = self.catalogue.tree.at(place)
                if isinstance(stored, File) and stored.content.block_count:
                    await file.flush()
            await change()

    async def release(self, file: OpenFile) -> None:
        """If the last opener's flush fails, the changes stay here for `flush_released`."""
        file.openers -= 1
        if not file.openers:
            await file.flush()
            await self._close_if_done(file)

    async def flush_released(self) -> None:
        for file in [file for file in self._files if not file.openers]:
            await file.flush()
            await self._close_if_done(file)

    async def _close_if_done(self, file: OpenFile) -> None:
        if file in self._files and not file.openers and not file.unflushed:
            self._files.remove(file)
            if file.place is not None:
                del self._named[file.place]
            await file.copy.close()

    async def flush_all(self) -> dict[VolumePath, BaseException]:
        """Returns the files that could not be flushed, and why."""
        files = list(self._files)
        results = await asyncio.gather(*(x.flush() for x in files), return_exceptions=True)
        return {x.copy.path: error for x, error in zip(files, results, strict=True) if error}

    async def close(self) -> None:
        """What has not been flushed is dropped."""
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.buffers.close)
            with contextlib.suppress(ValueError):
                self.catalogue.outside_watchers.remove(self._notice)
            while self._files:
                stack.push_async_callback(self._files.pop().copy.close)


def _entry(tree: Tree, path: VolumePath) -> Entry:
    return tree.entry(path) if path else tree.at(_ROOT_PLACE) or ROOT


def _folder(tree: Tree, path: VolumePath) -> Folder:
    if not isinstance(entry := tree.entry(path), Folder):
        raise path_error(errno.ENOTDIR, path)
    return entry


def _place(tree: Tree, path: VolumePath) -> Place:
    """Its folder must exist."""
    return (_folder(tree, path[:-1]).number, path[-1]) if path else _ROOT_PLACE


def _touch_parent(edit: Edit, path: VolumePath) -> None:
    edit.set(_place(edit, path[:-1]), replace(_entry(edit, path[:-1]), mtime_ns=time.time_ns()))
