"""A catalogue whose changes wait in memory, to be made in one commit or not at all.

This is a branch, as in version control, and each fsspec transaction has one. It shows its parent as
it is at present, with the branch's own changes on top. When the parent changes something that the
branch has looked at, the branch's steps are replayed on the new tree. If that fails, or would undo
an append or remove a newer file, the branch is in conflict, and every use of it raises
`ConflictError`.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping

from twinveil.files.catalogue.catalogue import Catalogue, Changes
from twinveil.files.catalogue.edit import ConflictError, Edit, Step
from twinveil.files.catalogue.entries import Entry, Folder, Place
from twinveil.files.catalogue.tree import Overlay, Tree


class _Watched(Overlay):
    """A tree that remembers what was asked of it."""

    def __init__(self, base: Tree) -> None:
        super().__init__(base)
        self._places: set[Place] = set()
        self._listed: set[int] = set()
        self._numbers: set[int] = set()  # of new folders, which another process may pick as well

    def new_number(self) -> int:
        self._numbers.add(number := super().new_number())
        return number

    def at(self, place: Place) -> Entry | None:
        self._places.add(place)
        return super().at(place)

    def names(self, folder: Folder) -> Mapping[bytes, Entry]:
        self._listed.add(folder.number)
        return super().names(folder)

    def has_seen(self, changes: Changes) -> bool:
        return any(
            place in self._places
            or place[0] in self._listed
            or (isinstance(entry, Folder) and entry.number in self._numbers)
            for place, entry in changes.items()
        )


class Branch(Catalogue):
    """Call `close` in any case. The parent may itself be a branch."""

    def __init__(self, parent: Catalogue) -> None:
        self.volume, self.space = parent.volume, parent.space
        self.appending, self._committing = asyncio.Lock(), asyncio.Lock()
        self.watchers = []
        self._parent = parent
        self._steps: list[Step] = []
        self._holds = {}  # one for each file among its changes
        self._seen = _Watched(parent.tree)
        self._tree = Overlay(self._seen)
        self._outdated = self._ended = False
        self._conflict: ConflictError | None = None
        parent.watchers.append(self._notice)

    @property
    def tree(self) -> Tree:
        if self._ended:
            return self._parent.tree
        if self._outdated and self._conflict is None:
            try:
                self._catch_up()
            except ConflictError as error:
                self._conflict = error
        if self._conflict is not None:
            raise self._conflict
        return self._tree

    @property
    def trunk(self) -> Catalogue:
        return self._parent.trunk

    async def refresh(self) -> None:
        await self._parent.refresh()

    def _notice(self, changes: Changes | None) -> None:
        self._outdated = self._outdated or changes is None or self._seen.has_seen(changes)
        self._announce(None if self._outdated else changes)

    def _catch_up(self) -> None:
        edit = Edit(seen := _Watched(self._parent.tree))
        edit.replay(self._steps)
        old, self._holds = self._holds, self._hold_all(edit.changes.items())
        self._seen, self._tree, self._outdated = seen, edit, False
        for hold in old.values():
            hold.release()

    @contextlib.asynccontextmanager
    async def editing(self) -> AsyncIterator[Edit]:
        """If the body succeeds, its changes join the branch, all at once."""
        self._check_open()
        async with self._committing:
            edit = Edit(self.tree)
            yield edit
            self._check_open()
            if self.tree is not edit.base:  # the body waited, and the parent moved on
                steps, edit = edit.steps, Edit(self.tree)
                edit.replay(steps)
            self._apply(edit.changes, self._hold_all(edit.changes.items()))
            self._steps += edit.steps

    async def end_as_a_put(self) -> None:
        """In a branch, a put does not wait for the disk either."""

    async def commit(self) -> None:
        self._check_open()
        self._ended = True
        if self._conflict is not None:
            raise self._conflict
        if self._steps:
            async with self._parent.editing() as edit:
                edit.replay(self._steps)

    def close(self) -> None:
        self._ended = True
        with contextlib.suppress(ValueError):
            self._parent.watchers.remove(self._notice)
        while self._holds:
            self._holds.popitem()[1].release()

    def _check_open(self) -> None:
        if self._ended:
            raise ValueError("the transaction ended before this change was made, and is without it")
