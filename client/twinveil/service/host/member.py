"""What the service keeps for one member, and the calls that a member can make.

Its reserved blocks, holds and locks are all here, and are let go when it leaves or is killed.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable
from typing import Any

from twinveil import Access, LoadError, VolumeClosedError
from twinveil.files.catalogue.block_map import Extent, Node, extents_of
from twinveil.files.catalogue.catalogue import Changes
from twinveil.files.catalogue.entries import Content, File, unpack, unpack_key
from twinveil.files.catalogue.space import Hold, Reservation, Space
from twinveil.service.host.files import Records, Replaced, SharedFiles
from twinveil.service.link import Link
from twinveil.service.map_changes import rebuilt
from twinveil_protocol.support import awake

STOPPED_SECONDS = 10  # a member that is silent for so long, while others wait for it, is dropped
_COMPANY_SECONDS = 2
_MOST_BACKLOG_BYTES = 2**30
_SPARE_SHARE = 64  # a member gets at most this part of the free blocks before it needs them


class Member:
    def __init__(self, link: Link, files: SharedFiles) -> None:
        self._link, self._files = link, files
        self._reservation: Reservation | None = None
        self._holds: dict[bytes, Hold] = {}  # by the root's value
        self._unconfirmed = deque[Replaced]()
        self._committing: asyncio.Future[Any] | None = None
        self._checking: asyncio.Task[None] | None = None
        self._watches_company = False
        files.members.add(self)
        self.tell_commit(files.records, Replaced(unconfirmed=1), False)

    @property
    def _reserved(self) -> Reservation:
        self._reservation = self._reservation or Reservation(self._space)
        return self._reservation

    @property
    def _space(self) -> Space:
        return self._files.catalogue.space

    async def close(self) -> None:
        """Call it once its calls have been cancelled, and have ended."""
        if self._committing is not None:
            await asyncio.wait([self._committing])
        self._files.members.discard(self)
        for other in self._files.members:
            other.tell_company()
        for lock in self._files.locks.values():
            lock.release(self)
        if self._reservation is not None:
            self._reservation.release()
        while self._holds:
            self._holds.popitem()[1].release()
        while self._unconfirmed:
            self.on_confirm()

    def start_afresh(self) -> None:
        self._reservation = None

    # The replica

    def on_refresh(self) -> None:
        self._link.tell("facts", self._files.facts())

    def tell_commit(self, records: Records, replaced: Replaced, own: bool) -> None:
        if self._unconfirmed and self._link.unsent_bytes > _MOST_BACKLOG_BYTES:
            self._link.close()
        self._unconfirmed.append(replaced)
        self._link.tell("commit", records, own)

    def on_confirm(self) -> None:
        self._files.confirm(self._unconfirmed.popleft())

    def on_watch_company(self) -> None:
        self._watches_company = True
        self.tell_company()

    def tell_company(self) -> None:
        if self._watches_company:
            self._link.tell("company", len(self._files.members) > 1)

    async def expect_company(self) -> None:
        """A mount may have to let the kernel's cache expire. If it is stopped, that does anyway."""
        if self._watches_company:
            with contextlib.suppress(TimeoutError, VolumeClosedError):
                async with asyncio.timeout(_COMPANY_SECONDS):
                    await asyncio.sleep(await self._link.ask("company", True))

    def on_intact(self, mask_key: bytes) -> None:
        self._files.catalogue.suspects.clear(Content(0, mask_key, None))

    # Commits

    def on_lock(self, name: str) -> Awaitable[None]:
        return self._files.locks[name].acquire(self)

    def on_unlock(self, name: str) -> None:
        self._files.locks[name].release(self)

    def on_commit(self, entries: Records) -> Awaitable[None]:
        """It gives the lock back. Once begun, it ends whatever becomes of the member."""
        changes: Changes = {
            unpack_key(key): None if value is None else unpack(key, value, self._space)[1]
            for key, value in entries.items()
        }
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._files.locks["commit"].take_over(self))
            for entry in changes.values():
                if isinstance(entry, File):
                    stack.enter_context(self._space.holding(entry.content))
            self._committing = asyncio.ensure_future(self._commit(changes, stack.pop_all()))
        return asyncio.shield(self._committing)

    async def _commit(self, changes: Changes, held: contextlib.ExitStack) -> None:
        with held:
            await self._files.commit(self, changes)
        self.on_refresh()

    # Blocks

    def on_access(self, transfer: int, packed: list[list[Any]]) -> Awaitable[list[bytes]]:
        accesses = [Access(block, data) for block, data in packed]
        return self._files.turns.access(self, transfer, accesses)

    async def on_take(self, needed: int, wanted: int) -> int:
        """Returns how many it was sent: fewer than are needed only if the volume is full."""
        await self._files.not_loading.wait()
        if self._space.free_blocks < needed:
            await self._files.make_room()
            await self._files.not_loading.wait()
        free = self._space.free_blocks
        count = min(free, max(needed, min(wanted, free // _SPARE_SHARE)))
        self._link.tell("blocks", extents_of(self._reserved.take(count, count)))
        self.on_refresh()
        return count

    def on_give_back(self, extents: list[Extent]) -> None:
        self._reserved.give_back(x for first, count in extents for x in range(first, first + count))

    def on_hold(self, value: bytes) -> None:
        self._keep(self._space.holding(_content(self._space.node(0, value))))

    def on_seal(self, difference: list[Any], base: bytes) -> None:
        self._keep(self._reserved.seal(_content(rebuilt(difference, self._space.node(0, base)))))

    def _keep(self, hold: Hold) -> None:
        self.on_release(value := hold.content.root.value)
        self._holds[value] = hold

    def on_release(self, value: bytes) -> None:
        if value in self._holds:
            self._holds.pop(value).release()

    # A member that is in the way

    def drop_if_stopped(self) -> asyncio.Task[None]:
        """Such as by Ctrl-Z. It cannot harm the others on waking, since its link is gone."""
        if self._checking is None or self._checking.done():
            self._checking = asyncio.create_task(self._check())
        return self._checking

    async def _check(self) -> None:
        try:
            async with awake.timeout(STOPPED_SECONDS):
                await self._link.ask("ping")
        except TimeoutError:
            self._link.close()
        except VolumeClosedError:
            pass

    async def give_up_spare_blocks(self) -> None:
        """Its answer follows its confirmations, and the blocks that it had taken ahead."""
        if self._reserved.block_count or any(x.holds for x in self._unconfirmed):
            self._link.tell("short")
            await asyncio.shield(self.drop_if_stopped())
            while self._link.lost.done() and self in self._files.members:
                await asyncio.sleep(0.01)

    # Loads

    def on_load_is_cheaper(self, size_bytes: int) -> bool:
        return self._files.is_empty and self._files.volume.load_is_cheaper(size_bytes)

    async def on_load(self, has_source: bool) -> int:
        """The member has the catalogue's lock, and is asked for the blocks as they are needed."""
        files, records = self._files, dict[bytes, bytes | None]()

        async def source() -> AsyncIterator[bytes]:
            if not files.is_empty:
                raise LoadError("another program has begun to write to this volume")
            while blocks := await self._link.ask("load_blocks"):
                for block in blocks:
                    yield block
            records.update(await self._link.ask("load_records"))

        def progress(done: int, total: int) -> None:
            self._link.tell("load_progress", done, total)

        with files.locks["commit"].take_over(self):
            async with files.loading(self):
                if not has_source:
                    return await files.volume.load(progress=progress)
                return await files.volume.load(source(), progress=progress, records=lambda: records)


def _content(root: Node) -> Content:
    """Space looks only at the root."""
    return Content(0, b"", None, root)
