"""The catalogue as a member sees it. File code cannot tell it from the service's own.

The service sends each commit as the records that it wrote, and the replica follows by itself. So
look-ups, and all work on local files, happen in the member. A commit is made under the service's
lock, whose grant follows every earlier commit on the link. A replica lasts as long as its link.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from twinveil import LocalStateError, VolumeClosedError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import (
    KEY_PREFIX,
    Content,
    Entry,
    File,
    pack_entry,
    pack_key,
    unpack,
    unpack_key,
)
from twinveil.files.catalogue.map_records import MapReader
from twinveil.files.catalogue.suspects import Suspects
from twinveil.files.catalogue.tree import Tree
from twinveil.service.link import Link
from twinveil.service.user.remote_space import RemoteSpace
from twinveil.service.user.remote_volume import Records, RemoteVolume

if TYPE_CHECKING:
    from twinveil import AsyncVolume


class _SharedLock:
    def __init__(self, link: Link, name: str) -> None:
        self._link, self._name = link, name
        self._own = asyncio.Lock()  # the service knows only which member has it

    async def __aenter__(self) -> None:
        await self._own.acquire()
        try:
            await self._link.ask("lock", self._name)
        except BaseException:
            await self.__aexit__()  # it may have been granted meanwhile
            raise

    async def __aexit__(self, *_: object) -> None:
        self._link.tell("unlock", self._name)
        self._own.release()


class _SharedSuspects(Suspects):
    def __init__(self, link: Link, mask_keys: Iterable[bytes]) -> None:
        super().__init__({}, mask_keys)
        self._link = link

    def clear(self, content: Content) -> None:
        self._link.tell("intact", content.mask_key)


class Replica(Catalogue):
    """Call `join` first. `latest` gives this one refreshed, or its successor."""

    def __init__(
        self, link: Link, folder: Path, latest: Callable[[], Awaitable[Catalogue]]
    ) -> None:
        self._link, self._latest = link, latest
        self._remote = RemoteVolume(link, folder, self._alone)
        self.volume = cast("AsyncVolume", self._remote)
        self.space = self._space = RemoteSpace(link, self._remote)
        self._reader = MapReader(self._remote.records.values)
        self._tree = Tree({})
        self.tagging, self.watchers, self.outside_watchers = {}, [], []
        self.appending, self._lock = _SharedLock(link, "append"), _SharedLock(link, "commit")
        self._commits = deque[tuple[Records, bool]]()  # that are yet to be applied
        self._still = False
        self._unreadable: LocalStateError | None = None

    @property
    def handlers(self) -> tuple[object, ...]:
        return self, self._remote, self._space

    async def join(self, connect: bool, rate: float | None) -> None:
        try:
            self.suspects = _SharedSuspects(self._link, await self._link.ask("join", connect, rate))
        except VolumeClosedError as error:
            raise self._unreadable or error from None

    # Following

    async def refresh(self) -> None:
        self._link.check_open()
        self._move_on()
        await self._link.ask("refresh")

    async def latest(self) -> Catalogue:
        return await self._latest()

    def keep_still(self) -> None:
        self._still = True

    def watch_company(self, notice: Callable[[bool], float]) -> None:
        self._notice_company = notice
        self._link.tell("watch_company")

    def on_company(self, is_shared: bool) -> float:
        return self._notice_company(is_shared)

    def on_ping(self) -> None:
        """The answer shows that this process is running."""

    def on_commit(self, records: Records, own: bool) -> None:
        self._commits.append((records, own))
        try:
            if not self._still:
                self._move_on()
        except LocalStateError as error:
            self._unreadable = error
            raise

    def _move_on(self) -> None:
        self._still = False
        while self._commits:
            self._follow(*self._commits.popleft())

    def _follow(self, records: Records, own: bool) -> None:
        self._remote.records.apply(records)
        changes = {
            unpack_key(key): None if value is None else unpack(key, value, self._reader)[1]
            for key, value in records.items()
            if key.startswith(KEY_PREFIX)
        }
        self._space.rename(_contents(changes.values()), _contents(map(self._tree.at, changes)))
        for place, entry in changes.items():
            self._tree.set(place, entry)
        for key, value in records.items():
            if value is None:
                self._reader.forget(key)
        self._link.tell("confirm")
        self._announce(changes)
        for watcher in () if own else self.outside_watchers:
            watcher(changes)

    # Changing

    @contextlib.asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        async with self._lock:
            self._move_on()
            yield

    @contextlib.asynccontextmanager
    async def editing(self) -> AsyncIterator[Edit]:
        async with self._alone():
            edit = Edit(self.tree)
            yield edit
            changes = edit.changes.items()
            entries = {pack_key(place): x and pack_entry(x) for place, x in changes}
            self._space.give_back_spares()
            await self._link.ask("commit", entries)

    async def load_is_cheaper(self, size_bytes: int) -> bool:
        return bool(await self._link.ask("load_is_cheaper", size_bytes))


def _contents(entries: Iterable[Entry | None]) -> list[Content]:
    return [entry.content for entry in entries if isinstance(entry, File)]
