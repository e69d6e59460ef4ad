"""The files of an open volume: their names, their space, and commits that change both."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Self

from twinveil import VolumeFullError, WrongContentsError
from twinveil.files.catalogue.block_map import Node
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import Content, Entry, File, Place, pack_entry, pack_key
from twinveil.files.catalogue.map_records import StoredMaps
from twinveil.files.catalogue.space import Hold, Space
from twinveil.files.catalogue.suspects import Suspects, overlapping
from twinveil.files.catalogue.tree import Tree

if TYPE_CHECKING:
    from twinveil import AsyncVolume

Changes = Mapping[Place, Entry | None]


class Catalogue:
    """There must be only one for an open volume, since two would give out the same blocks."""

    def __init__(self, volume: "AsyncVolume", records: Mapping[bytes, bytes]) -> None:
        self.volume = volume
        self._tree = Tree(records)
        stored = _contents(self.tree.entries())
        self.space = Space(volume, stored)
        self.suspects = Suspects(records, overlapping(stored, self.space.shared))
        self._maps = StoredMaps(_stored_roots(self.tree.entries()))
        # By mask key, the contents of release 0.1.0 that have been read whole to find their tags.
        self.tagging: dict[bytes, asyncio.Future[Content | None]] = {}
        self.appending: contextlib.AbstractAsyncContextManager[None] = asyncio.Lock()
        # Each is told of every change, or with None that anything may have changed.
        self.watchers: list[Callable[[Changes | None], None]] = []
        # Each is told of the changes that other processes make.
        self.outside_watchers: list[Callable[[Changes], None]] = []
        self._holds = self._hold_all(self.tree.items())  # one for each record of a file
        self._committing = asyncio.Lock()
        self._doubtful_places: set[Place] = set()
        self._doubtful_nodes: dict[bytes, bytes | None] = {}
        self._doubtful_holds: list[Hold] = []

    @classmethod
    async def load(cls, volume: "AsyncVolume") -> Self:
        require_files(volume)
        return cls(volume, await volume.read_records())

    # A subclass may be a replica of a catalogue that other processes change as well.

    async def refresh(self) -> None:
        """Bring in every commit that has returned, in any process, and the count of free blocks."""

    async def latest(self) -> "Catalogue":
        """The one to use for the whole of a new operation: refreshed, or new if this is lost."""
        await self.refresh()
        return self

    def keep_still(self) -> None:
        """Show no commit of another process until this one's next refresh or commit."""

    def watch_company(self, notice: Callable[[bool], float]) -> None:
        """`notice` is told whether other processes use the volume, soon and at each change.

        It returns for how many seconds a newcomer must wait.
        """
        notice(False)

    async def load_is_cheaper(self, size_bytes: int) -> bool:
        return self.volume.load_is_cheaper(size_bytes)

    @property
    def tree(self) -> Tree:
        """Use it before the next `await`, and hold any content that is needed for longer."""
        return self._tree

    @property
    def trunk(self) -> "Catalogue":
        """The one whose commits are durable: this one, unless it is a branch."""
        return self

    def draft(self) -> Edit:
        """An edit that is never committed, to find conflicts before any data is sent."""
        return Edit(self.tree)

    @contextlib.asynccontextmanager
    async def editing(self) -> AsyncIterator[Edit]:
        """If the body succeeds, its changes become durable, all at once."""
        async with self._committing:
            edit = Edit(self.tree)
            yield edit
            # Even an empty commit would decide that an unused volume is one for files.
            if edit.changes or self.volume.status().contents == "files":
                await self.commit_changes(edit.changes)

    async def end_as_a_put(self) -> None:
        """Make an empty commit. A put ends with a commit, so a get without one would stand out."""
        async with self.editing():
            pass

    async def commit_changes(self, changes: Changes) -> dict[bytes, bytes | None]:
        """Only for one caller at a time, as `editing` sees to. Returns the records that it wrote.

        A commit that raised may yet take effect, so both its old and its new blocks stay held.
        The next one ends the doubt, by writing those records again as this process sees them.
        """
        written = {place: self.tree.at(place) for place in self._doubtful_places} | dict(changes)
        replaced = map(self.tree.at, changes)
        maps = self._maps.change(_stored_roots(changes.values()), _stored_roots(replaced))
        records = self._doubtful_nodes | maps.records | self._records(written)
        added = self._hold_all(changes.items())
        try:
            await self.volume.write_records(records)
        except (VolumeFullError, WrongContentsError):  # refused, which leaves no doubt
            _release(added.values())
            raise
        except BaseException:
            self._doubtful_places.update(changes)
            self._doubtful_nodes |= maps.undoing
            self._doubtful_holds += added.values()
            raise
        _release(self._doubtful_holds)
        self._doubtful_places, self._doubtful_nodes, self._doubtful_holds = set(), {}, []
        self._maps.accept(maps)
        self._apply(changes, added)
        return records

    def _records(self, written: Changes) -> dict[bytes, bytes | None]:
        records = {pack_key(p): None if x is None else pack_entry(x) for p, x in written.items()}
        touched = _contents([*written.values(), *map(self.tree.at, written)])
        if any(content in self.suspects for content in touched):
            records |= self.suspects.marks(
                _contents({**dict(self.tree.items()), **written}.values())
            )
        return records

    def _hold_all(self, items: Iterable[tuple[Place, Entry | None]]) -> dict[Place, Hold]:
        """All or none."""
        holds: dict[Place, Hold] = {}
        try:
            for place, entry in items:
                if isinstance(entry, File):
                    holds[place] = self.space.holding(entry.content)
        except BaseException:
            _release(holds.values())
            raise
        return holds

    def _apply(self, changes: Changes, added: Mapping[Place, Hold]) -> None:
        replaced = [self._holds.pop(place) for place in changes if place in self._holds]
        self._holds |= added
        for place, entry in changes.items():
            self._tree.set(place, entry)
        _release(replaced)
        self._announce(changes)

    def _announce(self, changes: Changes | None) -> None:
        for watcher in self.watchers:
            watcher(changes)


def require_files(volume: "AsyncVolume") -> None:
    if volume.status().contents == "blocks":
        raise WrongContentsError(
            "this volume holds raw blocks, not files; `twinveil init` makes another for files"
        )


def _release(holds: Iterable[Hold]) -> None:
    for hold in holds:
        hold.release()


def _stored_roots(entries: Iterable[Entry | None]) -> list[Node]:
    """The entry of an untagged content lists extents, so its map has no records."""
    return [content.root for content in _contents(entries) if content.tagged]


def _contents(entries: Iterable[Entry | None]) -> list[Content]:
    return [entry.content for entry in entries if isinstance(entry, File)]
