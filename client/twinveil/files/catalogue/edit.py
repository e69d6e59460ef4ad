"""Changes to the catalogue, checked as they are made, and then committed together or dropped."""

import errno
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from twinveil.files.catalogue.entries import FOLDER_MODE, ROOT, Entry, File, Folder, Link, Place
from twinveil.files.catalogue.paths import VolumePath, path_error, show
from twinveil.files.catalogue.tree import Overlay, Tree

Step = Callable[["Edit"], object]
Pair = tuple[VolumePath, VolumePath]  # a source and its target


class ConflictError(OSError):
    """Another writer has changed what a change was based on. Nothing was changed: try again."""


class Edit(Overlay):
    """After a method has raised, the edit is fit only to be dropped.

    `steps` says by path what was done, so that it can be done again on a tree that has moved on.
    """

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        self.steps: list[Step] = []

    def replay(self, steps: Iterable[Step]) -> None:
        try:
            for step in steps:
                step(self)
        except OSError as error:
            raise conflict(error.filename) from error

    def expect(self, path: VolumePath, entry: Entry | None) -> None:
        """Fail, here or in a replay, unless `path` has what `entry` has. Modes and times aside."""
        if _substance(self.find(path)) != _substance(entry):
            raise conflict(show(path))
        self.steps.append(lambda edit: edit.expect(path, entry))

    def make_folders(self, path: VolumePath) -> Folder:
        """As `mkdir -p`."""
        self.steps.append(lambda edit: edit.make_folders(path))
        return self._make_folders(path)

    def _make_folders(self, path: VolumePath) -> Folder:
        folder = ROOT
        for depth, name in enumerate(path, 1):
            if (entry := self.at((folder.number, name))) is None:
                entry = Folder(FOLDER_MODE, time.time_ns(), self.new_number())
                self.set((folder.number, name), entry)
            if not isinstance(entry, Folder):
                raise path_error(errno.ENOTDIR, path[:depth])
            folder = entry
        return folder

    def _place(self, path: VolumePath) -> Place:
        if not path:
            raise ValueError("the volume's root can be neither moved nor removed")
        return self._make_folders(path[:-1]).number, path[-1]

    def put_folder(self, path: VolumePath, mode: int, mtime_ns: int) -> None:
        """What is in it already stays. The root has no record, and so no mode or time."""
        self.steps.append(lambda edit: edit.put_folder(path, mode, mtime_ns))
        folder = self._make_folders(path)
        if path:
            self.set(self._place(path), replace(folder, mode=mode, mtime_ns=mtime_ns))

    def make_way(self, path: VolumePath, *, exclusive: bool = False) -> Place:
        """Where a file or a symlink can go."""
        if exclusive and self.find(path) is not None:
            raise path_error(errno.EEXIST, path)
        if self.is_folder(path):
            raise path_error(errno.EISDIR, path)
        return self._place(path)

    def put(self, path: VolumePath, entry: File | Link, *, exclusive: bool = False) -> None:
        self.steps.append(lambda edit: edit.put(path, entry, exclusive=exclusive))
        self.set(self.make_way(path, exclusive=exclusive), entry)

    def remove(self, path: VolumePath, *, recursive: bool = False) -> None:
        entry = self.entry(path)
        if isinstance(entry, Folder) and not recursive and self.names(entry):
            raise path_error(errno.ENOTEMPTY, path)
        self.expect(path, entry)
        self.steps.append(lambda edit: edit.remove(path, recursive=recursive))
        waiting = [self._place(path)]
        while waiting:
            if isinstance(removed := self.at(place := waiting.pop()), Folder):
                waiting += [(removed.number, name) for name in self.names(removed)]
            self.set(place, None)

    def move_all(self, moves: Sequence[Pair]) -> None:
        """Each as rename(2), making missing parents, but all at once.

        Every source leaves before any arrives, so a swap or a chain of moves loses nothing.
        """
        self.steps.append(lambda edit: edit.move_all(moves))
        sources = sources_by_target(moves)
        entries = {source: self.entry(source) for source in sources.values()}
        folders = set[VolumePath]()
        for target, source in sources.items():
            is_folder = isinstance(entries[source], Folder)
            if source and source != target and target[: len(source)] == source:
                if not is_folder:
                    raise path_error(errno.ENOTDIR, source)
                raise path_error(errno.EINVAL, source, "A folder cannot move into itself")
            if is_folder:
                if source in folders:
                    raise ValueError(f"the folder {show(source)} cannot move to two places")
                folders.add(source)
        for place in [self._place(source) for source in entries]:
            self.set(place, None)
        for target in sorted(sources):  # a folder arrives before what goes into it
            if self.find(target) is not None and any(
                target[:depth] in sources for depth in range(len(target))
            ):
                raise overwriting_a_source(sources[target], target)
            self._arrive(target, entries[sources[target]])

    def _arrive(self, path: VolumePath, entry: Entry) -> None:
        if not isinstance(entry, Folder):
            self.make_way(path)
        elif (old := self.find(path)) is not None:
            if not isinstance(old, Folder):
                raise path_error(errno.ENOTDIR, path)
            if self.names(old):
                raise path_error(errno.ENOTEMPTY, path)
        self.set(self._place(path), entry)


def sources_by_target(pairs: Iterable[Pair]) -> dict[VolumePath, VolumePath]:
    sources: dict[VolumePath, VolumePath] = {}
    for source, target in pairs:
        if (first := sources.setdefault(target, source)) != source:
            raise ValueError(
                f"{show(first)} and {show(source)} would both become {show(target)}, "
                "and one would be lost"
            )
    return sources


def overwriting_a_source(source: VolumePath, target: VolumePath) -> ValueError:
    return ValueError(f"{show(source)} would replace {show(target)}, which is one of the sources")


def _substance(entry: Entry | None) -> object:
    if isinstance(entry, File):
        return entry.content.version
    return entry.target if isinstance(entry, Link) else type(entry)


def conflict(name: str) -> ConflictError:
    text = "Changed by another writer meanwhile, so nothing was stored. Try again"
    return ConflictError(errno.ESTALE, text, name)
