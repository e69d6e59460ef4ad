"""What differs between the two sides of a sync, and the report of what was done about it."""

import stat
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from twinveil.files.catalogue.entries import Entry, File, Folder, Link
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.local.exclusions import NOTHING, Exclusions
from twinveil.files.local.folders import LocalPath
from twinveil.files.local.sources import Found
from twinveil.files.outcome import Outcome

Action = Literal["copy", "rename", "update", "delete"]


@dataclass(frozen=True)
class Options:
    down: bool = False
    delete: bool = False
    checksum: bool = False
    excluded: Exclusions = NOTHING
    pad_to_bytes: int = 0
    pad_total_bytes: int = 0


@dataclass(eq=False, slots=True)
class Pair:
    """One name, and what each side has under it. Its path counts from the top of the sync."""

    path: VolumePath
    local: Found | None
    stored: Entry | None
    twin: "Pair | None" = None  # one whose destination has this one's contents; it may be itself

    @property
    def local_kind(self) -> int | None:
        return None if self.local is None else stat.S_IFMT(self.local.st_mode)

    @property
    def stored_kind(self) -> int | None:
        return _KINDS.get(type(self.stored))

    @property
    def clashes(self) -> bool:
        """Whether one side has a folder, and the other a file or a symlink."""
        kinds = {self.local_kind, self.stored_kind} - {None}
        return len(kinds) == 2 and stat.S_IFDIR in kinds


_KINDS: dict[type, int] = {File: stat.S_IFREG, Folder: stat.S_IFDIR, Link: stat.S_IFLNK}


@dataclass
class Plan:
    """In both lists, a folder comes before what is in it."""

    options: Options
    local_top: LocalPath
    stored_top: VolumePath
    changes: list[Pair] = field(default_factory=list)  # that the source has, and that differ
    extras: list[Pair] = field(default_factory=list)  # that only the destination has
    scan_failed: bool = False
    source_is_empty: bool = True  # or missing

    @property
    def deletes(self) -> bool:
        return self.options.delete and not self.scan_failed

    def source_kind(self, pair: Pair) -> int | None:
        return pair.stored_kind if self.options.down else pair.local_kind

    def destination_kind(self, pair: Pair) -> int | None:
        return pair.local_kind if self.options.down else pair.stored_kind


@dataclass(frozen=True, slots=True)
class Change:
    action: Action
    path: VolumePath
    kind: int  # as stat.S_IFMT gives
    size_bytes: int = 0  # of a file that is copied
    origin: VolumePath | None = None  # of a file that is renamed


@dataclass
class Report:
    outcome: Outcome = field(default_factory=Outcome)  # for its problems and warnings
    changes: list[Change] = field(default_factory=list)
    unchanged: int = 0  # files and symlinks
    undeleted: int = 0  # names that were to be deleted, but stay because of a problem
    loaded: bool = False

    def done(self, pair: Pair, kind: int, size_bytes: int = 0) -> None:
        """The destination now matches. A folder's time follows its contents, so is no news."""
        if pair.twin is None:
            self.changes.append(Change("copy", pair.path, kind, size_bytes))
        elif pair.twin is not pair:
            self.changes.append(Change("rename", pair.path, kind, origin=pair.twin.path))
        elif kind != stat.S_IFDIR or _modes_differ(pair):
            self.changes.append(Change("update", pair.path, kind))

    def deleted(self, path: VolumePath, kind: int | None) -> None:
        self.changes.append(Change("delete", path, kind or 0))

    def counts(self) -> dict[str, int]:
        actions = Counter(change.action for change in self.changes)
        copied = Counter(change.kind for change in self.changes if change.action == "copy")
        return {
            "files": copied[stat.S_IFREG],
            "folders": copied[stat.S_IFDIR],
            "symlinks": copied[stat.S_IFLNK],
            "bytes": sum(change.size_bytes for change in self.changes),
            "renamed": actions["rename"],
            "updated": actions["update"],
            "deleted": actions["delete"],
            "unchanged": self.unchanged,
        }


def _modes_differ(pair: Pair) -> bool:
    local, stored = pair.local, pair.stored
    return local is None or stored is None or stat.S_IMODE(local.st_mode) != stored.mode


def is_below(path: VolumePath, tops: "set[VolumePath]") -> bool:
    """Or one of them."""
    return bool(tops) and any(path[:depth] in tops for depth in range(len(path) + 1))
