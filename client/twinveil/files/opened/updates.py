"""Files that one handle changes in place, or appends to. Nobody else sees that before a commit."""

import contextlib
import errno
from dataclasses import replace

from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import ConflictError, Edit
from twinveil.files.catalogue.entries import File, empty_content, new_file
from twinveil.files.catalogue.paths import VolumePath, path_error
from twinveil.files.catalogue.size_limit import PLANNED_FILE, require_fit
from twinveil.files.opened.fetching import ReadAhead
from twinveil.files.opened.working_copy import WorkingCopy
from twinveil.files.opened.write_back import Buffers

_MOST_REWRITES = 8  # only a writer that keeps replacing the file can cause more than one


class UpdatedFile:
    """`how` is the letter of its mode: r, w, x or a. Call `begin` first, and `close` in any case.

    A commit raises ConflictError if another writer has changed the file that it builds on.
    """

    def __init__(self, catalogue: Catalogue, path: VolumePath, pad_to_bytes: int, how: str) -> None:
        self._catalogue, self._path, self._how = catalogue, path, how
        (draft := catalogue.draft()).put(path, PLANNED_FILE, exclusive=how == "x")
        self._old: File | None = None  # as it was opened, or last committed
        if how in "ra" and catalogue.tree.find(path) is not None:
            self._old = catalogue.tree.file(path)
        elif how != "r":
            require_fit(catalogue.volume, draft, 0)
        self._changed = self._old is None
        self._buffers = Buffers(catalogue, pad_to_bytes)
        self._ahead = ReadAhead(self._buffers)
        self._copy = WorkingCopy(
            self._buffers, path, self._old.content if self._old else empty_content()
        )

    @property
    def size_bytes(self) -> int:
        return self._copy.size_bytes

    async def begin(self) -> int:
        """Returns where the first write goes. It costs one transfer, whatever the file is like.

        The clouds must not learn that it is missing, or whether an append needs its last block.
        """
        await self._copy.require_tags()
        end = self.size_bytes if self._how == "a" else 0
        if end % self._buffers.block_size and self._copy.seek(end - 1) < end:
            await self._copy.read(end - 1, 1)
        else:
            await self._buffers.exchange()
        if self._how == "r" and self._old is None:
            raise path_error(errno.ENOENT, self._path)
        return end

    async def read(self, start: int, length: int) -> bytes:
        return await self._copy.read(start, length, self._ahead)

    async def write(self, data: bytes, start: int | None = None) -> None:
        """By default at the end."""
        self._changed |= bool(data)
        await self._copy.write(self.size_bytes if start is None else start, data)

    async def truncate(self, size_bytes: int) -> None:
        self._changed = True
        await self._copy.truncate(size_bytes)

    async def finish(self) -> None:
        """Send the data, so that a commit need not wait for it."""
        (await self._copy.store()).release()

    async def commit(self) -> None:
        """The file can be changed further, and committed again."""
        if not self._changed:
            return
        with await self._copy.store() as hold:
            async with self._catalogue.editing() as edit:
                file = self._put(edit, new_file(hold.content))
        self._old, self._changed = file, False

    def _put(self, edit: Edit, file: File) -> File:
        if self._old is not None or self._how == "a":
            edit.expect(self._path, self._old)
        if self._old is not None:
            present = edit.file(self._path)
            file = replace(file, mode=present.mode, attributes=present.attributes)
        edit.put(self._path, file, exclusive=self._how == "x" and self._old is None)
        return file

    async def close(self, failure: BaseException | None = None) -> None:
        try:
            await self._copy.close()
        finally:
            await self._buffers.close()


class AppendedFile(UpdatedFile):
    """It is committed once. If another writer comes between, the new bytes go after that one's."""

    def __init__(self, catalogue: Catalogue, path: VolumePath, pad_to_bytes: int) -> None:
        super().__init__(catalogue, path, pad_to_bytes, "a")
        self._start = self.size_bytes

    async def finish(self) -> None:
        if self.size_bytes == self._start:  # or an append of nothing would stand out
            await self._buffers.exchange()
        await super().finish()

    async def commit(self) -> None:
        async with self._catalogue.appending:  # or two could keep spoiling each other's rewrites
            attempt = super().commit
            for _ in range(_MOST_REWRITES):
                with contextlib.suppress(ConflictError):
                    return await attempt()
                attempt = self._append_again
            return await attempt()

    async def _append_again(self) -> None:
        again = UpdatedFile(self._catalogue, self._path, self._buffers.pad_to_bytes, "a")
        step = self._buffers.step_blocks * self._buffers.block_size
        try:
            await again.begin()
            for start in range(self._start, self.size_bytes, step):
                await again.write(await self.read(start, step))
            await again.commit()
        finally:
            await again.close()
