"""The catalogue in memory. A look-up makes no access, and follows no symlink."""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence

from twinveil.files.catalogue.entries import (
    KEY_PREFIX,
    ROOT,
    Entry,
    File,
    Folder,
    Link,
    Place,
    unpack,
)
from twinveil.files.catalogue.map_records import MapReader
from twinveil.files.catalogue.paths import VolumePath, path_error


class Lookup:
    def at(self, place: Place) -> Entry | None:
        raise NotImplementedError

    def find(self, path: VolumePath) -> Entry | None:
        entry: Entry | None = ROOT
        for name in path:
            if not isinstance(entry, Folder):
                return None
            entry = self.at((entry.number, name))
        return entry

    def entry(self, path: VolumePath) -> Entry:
        if (entry := self.find(path)) is None:
            raise path_error(errno.ENOENT, path, "No such file or folder in the volume")
        return entry

    def file(self, path: VolumePath) -> File:
        entry = self.entry(path)
        if isinstance(entry, Folder):
            raise path_error(errno.EISDIR, path)
        if isinstance(entry, Link):
            text = f"Is a symlink to {os.fsdecode(entry.target)}, and a volume follows none"
            raise path_error(errno.ELOOP, path, text)
        return entry

    def is_folder(self, path: VolumePath) -> bool:
        return isinstance(self.find(path), Folder)


class Tree(Lookup):
    def __init__(self, records: Mapping[bytes, bytes], maps: MapReader | None = None) -> None:
        self._folders: dict[int, dict[bytes, Entry]] = {}
        self._last_number = ROOT.number
        maps = maps or MapReader(records)
        for key, value in records.items():
            if key.startswith(KEY_PREFIX):
                self.set(*unpack(key, value, maps))

    def at(self, place: Place) -> Entry | None:
        return self._folders.get(place[0], {}).get(place[1])

    def set(self, place: Place, entry: Entry | None) -> None:
        number, name = place
        children = self._folders.setdefault(number, {})
        if entry is None:
            children.pop(name, None)
        else:
            children[name] = entry
        if not children:
            del self._folders[number]
        if isinstance(entry, Folder):
            self._last_number = max(self._last_number, entry.number)

    def new_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def names(self, folder: Folder) -> Mapping[bytes, Entry]:
        """What is in a folder, in no order. It is no copy, so a commit changes it."""
        return self._folders.get(folder.number, {})

    def children(self, folder: Folder) -> list[tuple[bytes, Entry]]:
        return sorted(self.names(folder).items())

    def items(self) -> Iterator[tuple[Place, Entry]]:
        for number, children in self._folders.items():
            yield from (((number, name), entry) for name, entry in children.items())

    def entries(self) -> Iterator[Entry]:
        return (entry for _, entry in self.items())

    def walk(self, top: Entry) -> Iterator[tuple[VolumePath, Entry]]:
        """`top` and all below it, by their paths from it. A folder comes before what is in it."""
        waiting: list[tuple[VolumePath, Entry]] = [((), top)]
        while waiting:
            path, entry = waiting.pop()
            yield path, entry
            if isinstance(entry, Folder):
                waiting += [((*path, name), x) for name, x in reversed(self.children(entry))]

    def files_using(self, blocks: Sequence[int]) -> list[VolumePath]:
        wanted = set(blocks)
        return [
            path
            for path, entry in self.walk(ROOT)
            if isinstance(entry, File) and not wanted.isdisjoint(entry.content.blocks())
        ]


class Overlay(Tree):
    """Changes on top of a tree, which stays as it is."""

    def __init__(self, base: Tree) -> None:
        self.base = base
        self.changes: dict[Place, Entry | None] = {}
        self._changed_in: dict[int, dict[bytes, Entry | None]] = {}

    def at(self, place: Place) -> Entry | None:
        return self.changes[place] if place in self.changes else self.base.at(place)

    def set(self, place: Place, entry: Entry | None) -> None:
        self.changes[place] = self._changed_in.setdefault(place[0], {})[place[1]] = entry

    def new_number(self) -> int:
        return self.base.new_number()

    def names(self, folder: Folder) -> Mapping[bytes, Entry]:
        names = self.base.names(folder)
        if (changed := self._changed_in.get(folder.number)) is None:
            return names
        return {name: entry for name, entry in {**names, **changed}.items() if entry is not None}

    def items(self) -> Iterator[tuple[Place, Entry]]:
        yield from (item for item in self.base.items() if item[0] not in self.changes)
        yield from ((place, entry) for place, entry in self.changes.items() if entry is not None)
