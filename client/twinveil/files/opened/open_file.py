"""A file that is open, with one working copy for all who have it open."""

import asyncio
import time
from dataclasses import replace
from typing import Any

from twinveil.files.catalogue.edit import conflict
from twinveil.files.catalogue.entries import File, Place
from twinveil.files.catalogue.paths import VolumePath, show
from twinveil.files.opened.working_copy import WorkingCopy
from twinveil.files.opened.write_back import Buffers


class OpenFile:
    """Its changes become durable together, at a `flush`."""

    def __init__(self, buffers: Buffers, path: VolumePath, place: Place, entry: File) -> None:
        self.place: Place | None = place  # None once it has been removed
        self.entry = entry  # for its mode, time and attributes. The content is `copy`'s.
        self.copy = WorkingCopy(buffers, path, entry.content)
        self.stored = entry.content  # as it was opened, or last flushed
        self.displaced = False  # another process has replaced, moved or removed it
        self.openers = 0
        self._catalogue = buffers.catalogue
        self._changes = self._flushed_changes = 0
        self._flushing = asyncio.Lock()

    @property
    def unflushed(self) -> bool:
        return self.place is not None and self._changes != self._flushed_changes

    async def write(self, start: int, data: bytes) -> None:
        try:
            await self.copy.write(start, data)
        finally:  # some of it may have been written
            self.set(mtime_ns=time.time_ns())

    async def truncate(self, size_bytes: int) -> None:
        await self.copy.truncate(size_bytes)
        self.set(mtime_ns=time.time_ns())

    def set(self, **fields: Any) -> None:
        self.entry = replace(self.entry, **fields)
        self._changes += 1

    async def flush(self) -> None:
        """After a failure the changes are still here, for the next flush."""
        async with self._flushing:
            self._check_not_displaced()
            if not self.unflushed:
                return
            changes, entry = self._changes, self.entry
            with await self.copy.store() as hold:
                async with self._catalogue.editing() as edit:
                    self._check_not_displaced()
                    if self.place is not None:
                        edit.set(self.place, replace(entry, content=hold.content))
            self._flushed_changes, self.stored = changes, hold.content

    def _check_not_displaced(self) -> None:
        """Changes that can never be stored are reported once."""
        if self.displaced and self._changes != self._flushed_changes:
            self._flushed_changes = self._changes
            raise conflict(show(self.copy.path))
