"""One file's bytes, with the changes that no commit has yet. It knows nothing of names.

Changes take turns, and a read sees each of them whole or not at all. The bytes of the last block
beyond the file's end are always zeros, so that a file can grow without an access.
"""

import asyncio
import errno
from collections.abc import Iterable
from dataclasses import replace
from heapq import merge

from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.entries import MOST_FILE_BYTES, Content, empty_content
from twinveil.files.catalogue.paths import VolumePath, path_error
from twinveil.files.catalogue.space import Hold
from twinveil.files.contents import damaged
from twinveil.files.opened.fetching import ReadAhead
from twinveil.files.opened.write_back import Buffers, WriteBack
from twinveil.files.tagging import hold_tagged


class WorkingCopy:
    """Call `close` in any case. `path` is where the content was found."""

    def __init__(self, buffers: Buffers, path: VolumePath, content: Content) -> None:
        self.path = path
        self.size_bytes = content.size_bytes
        self._buffers, self._width = buffers, buffers.block_size
        self._blocks = WriteBack(buffers, content)
        self._changed = False
        self._changing = asyncio.Lock()

    @property
    def block_count(self) -> int:
        """Too high for a while, by the blocks that are about to be replaced."""
        most = self._blocks.content.block_count + len(self._blocks.dirty_indices)
        return min(most, self._blocks_for(self.size_bytes))

    def _blocks_for(self, size_bytes: int) -> int:
        return -(-size_bytes // self._width)

    async def require_tags(self) -> None:
        """A file of release 0.1.0 is read whole first. Raises DamagedFileError if it is damaged."""
        if not (old := self._blocks.content).tagged:
            buffers = self._buffers
            hold = await hold_tagged(buffers.catalogue, self.path, old, buffers.pad_to_bytes)
            if self._blocks.content is old:
                self._blocks.rebase(hold)
            else:
                hold.release()

    async def read(self, start: int, length: int, ahead: ReadAhead | None = None) -> bytes:
        """Fewer bytes only at the file's end."""
        await self.require_tags()
        if (end := min(start + length, self.size_bytes)) <= start:
            return b""
        indices = range(start // self._width, self._blocks_for(end))
        blocks = await self._whole_blocks([indices], ahead.after(start, end) if ahead else ())
        skipped = start % self._width
        return b"".join(blocks)[skipped : skipped + end - start]

    async def _whole_blocks(self, spans: list[range], ahead: Iterable[range] = ()) -> list[bytes]:
        """As they are at the call. Those that must be fetched are one transfer."""
        content, cache = self._blocks.content, self._buffers.cache
        found = {index: x for span in spans for index, x in self._blocks.dirty(span).items()}
        stored = (x for s in spans for x in block_map.pointers(content.root, s.start, s.stop))
        wanted = [x for x in stored if x[0] not in found]
        cache.prefetch(content, wanted)
        for span in ahead:
            cache.prefetch(content, block_map.pointers(content.root, span.start, span.stop))
        for index, plain in (await cache.read(content, wanted)).items():
            if plain is None:
                raise damaged(self.path)
            found[index] = plain
        hole = bytes(self._width)
        return [found.get(index, hole) for span in spans for index in span]

    async def write(self, start: int, data: bytes) -> None:
        """Each step of the data is written whole or not at all. A gap before it is a hole."""
        self._check_size(start + len(data))
        step = self._buffers.step_blocks * self._width
        async with self._changing:
            await self.require_tags()
            for at in range(0, len(data), step):
                await self._write(start + at, data[at : at + step])

    async def _write(self, start: int, data: bytes) -> None:
        await self._buffers.make_room()
        width, end = self._width, start + len(data)
        first, last = start // width, (end - 1) // width
        keeps_head, keeps_tail = start % width > 0, end % width > 0 and end < self.size_bytes
        edges = sorted({i for i, keeps in ((first, keeps_head), (last, keeps_tail)) if keeps})
        old = await self._whole_blocks([range(index, index + 1) for index in edges])
        head = old[0][: start % width] if keeps_head else b""
        data = head + data + (old[-1][end % width :] if keeps_tail else bytes(-end % width))
        starts = range(0, len(data), width)
        await self._blocks.put({i: data[at : at + width] for i, at in enumerate(starts, first)})
        self.size_bytes, self._changed = max(self.size_bytes, end), True

    async def truncate(self, size_bytes: int) -> None:
        """Growing adds a hole. Only a cut within a block costs accesses, and one free block."""
        self._check_size(size_bytes)
        async with self._changing:
            if not size_bytes and not self._blocks.content.tagged:  # no need to read it first
                self._blocks.rebase(self._buffers.catalogue.space.holding(empty_content()))
            await self.require_tags()
            index, kept = divmod(size_bytes, self._width)
            if kept and size_bytes < self.size_bytes and self.seek(size_bytes) == size_bytes:
                # Whether the block is written again must not depend on what is in it.
                await self._buffers.make_room()
                [block] = await self._whole_blocks([range(index, index + 1)])
                await self._blocks.put({index: block[:kept].ljust(self._width, b"\0")})
            self._blocks.cut(self._blocks_for(size_bytes))
            self.size_bytes, self._changed = size_bytes, True

    def _check_size(self, size_bytes: int) -> None:
        if not 0 <= size_bytes <= MOST_FILE_BYTES:
            raise path_error(errno.EINVAL if size_bytes < 0 else errno.EFBIG, self.path)

    def seek(self, start: int, *, hole: bool = False) -> int:
        """The first offset from `start` on that has data, or with `hole` none. Else the size."""
        first, end = start // self._width, self._blocks_for(self.size_bytes)
        stored = (i for i, _ in block_map.pointers(self._blocks.content.root, first, end))
        present = merge(stored, sorted(i for i in self._blocks.dirty_indices if i >= first))
        found = first if hole else next(present, end)
        for index in present if hole else ():
            if index > found:
                break
            found = index + 1
        return min(max(start, found * self._width), self.size_bytes)

    async def store(self) -> Hold:
        """Send all that has been written. The content that it gives is ready to be committed."""
        async with self._changing:
            await self._blocks.drain()
            content = self._blocks.content
            if self._changed:
                content = replace(content, size_bytes=self.size_bytes, digest=None)
            return self._buffers.catalogue.space.holding(content)

    async def close(self) -> None:
        """What has not been committed is dropped."""
        async with self._changing:
            await self._blocks.close()
