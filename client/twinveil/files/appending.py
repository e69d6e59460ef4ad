"""Appending, which writes a new file: the old bytes, and then the new ones."""

from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import ConflictError
from twinveil.files.catalogue.entries import Entry, File, new_file, size_of
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.streaming import IncomingFile, send_span

_MOST_REWRITES = 8  # only a writer that keeps replacing the file can cause more than one


class AppendedFile(IncomingFile):
    """Call `begin` first. If another writer comes between, the new bytes go after that one's."""

    def __init__(self, catalogue: Catalogue, path: VolumePath, pad_to_bytes: int) -> None:
        super().__init__(catalogue, path, pad_to_bytes)
        self._old: Entry | None = None
        self._rewrite: AppendedFile | None = None

    async def begin(self) -> int:
        tree = self._catalogue.tree
        if tree.find(self._path) is None:
            return 0
        self._old = old = tree.file(self._path)
        self._catalogue.space.require(self._transfer.blocks_for(size_of(old)))
        await self._copy(old, 0)
        return size_of(old)

    async def _copy(self, file: File, start: int) -> None:
        span = range(start, size_of(file))
        await send_span(self._catalogue, self._path, file, span, self.write, self._pad_to_bytes)

    async def commit(self) -> None:
        async with self._catalogue.appending:  # or two could keep spoiling each other's rewrites
            for _ in range(_MOST_REWRITES):
                try:
                    return await (self._rewrite or self)._replace_old()
                except ConflictError:
                    await self._write_again()
            return await (self._rewrite or self)._replace_old()

    async def _replace_old(self) -> None:
        async with self._catalogue.editing() as edit:
            edit.expect(self._path, self._old)
            edit.put(self._path, new_file(self._finished()))

    async def _write_again(self) -> None:
        if self._rewrite is not None:
            await self._rewrite.close()
        self._rewrite = again = AppendedFile(self._catalogue, self._path, self._pad_to_bytes)
        await again.begin()
        await again._copy(new_file(self._finished()), size_of(self._old) if self._old else 0)
        await again.finish()

    async def close(self, failure: BaseException | None = None) -> None:
        try:
            if self._rewrite is not None:
                await self._rewrite.close(failure)
        finally:
            await super().close(failure)
