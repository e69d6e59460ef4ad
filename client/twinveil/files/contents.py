"""A file's bytes, on their way to and from blocks."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Protocol

from twinveil import Access, IntegrityError
from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.block_map import Pointer
from twinveil.files.catalogue.entries import MOST_FILE_BYTES, Content, empty_content
from twinveil.files.catalogue.paths import VolumePath, show
from twinveil.files.catalogue.space import Reservation, Space
from twinveil.files.codec import DIGEST_BYTES, BlockCodec, zeros
from twinveil.files.transfer import Transfer


class DamagedFileError(IntegrityError):
    """Some of a file's blocks were lost or overwritten. The volume itself is unaffected."""


def damaged(path: VolumePath) -> DamagedFileError:
    return DamagedFileError(
        f"{show(path)}: the file is damaged, since part of it was lost or overwritten. "
        "Put it again, or remove it"
    )


class Writer:
    """Writes one file to free blocks. Call `release` in any case, once the transfer has ended.

    With a `base`, whose size must be whole blocks, it goes on at the end of that.
    """

    def __init__(
        self,
        space: Space,
        transfer: Transfer,
        expected_bytes: int | None = None,
        base: Content | None = None,
    ) -> None:
        if base is not None and (base.size_bytes % transfer.block_size or not base.tagged):
            raise ValueError("a file can be continued only after a whole block that has a tag")
        self._space, self._blocks = space, Reservation(space)
        self._transfer = transfer
        self._expected_bytes = MOST_FILE_BYTES if expected_bytes is None else expected_bytes
        self._hold = space.holding(start := base or empty_content())
        self._codec = BlockCodec(start.mask_key, transfer.block_size)
        self._hash = None if start.size_bytes else hashlib.sha256()
        self._size_bytes = start.size_bytes  # without `_rest`
        self._base_blocks = start.block_count
        self._rest = b""

    @property
    def so_far(self) -> Content:
        """What has been handed to the transfer. Hold it before the next write, to keep it."""
        return replace(self._hold.content, size_bytes=self._size_bytes, digest=None)

    async def write(self, data: bytes) -> None:
        if data and (into := self._size_bytes % self._transfer.block_size):  # the end of a hole
            self._size_bytes, self._rest = self._size_bytes - into, bytes(into)
        step = self._transfer.batch_blocks * self._transfer.block_size
        data = self._rest + data
        whole = len(data) - len(data) % step
        self._rest = data[whole:]
        for start in range(0, whole, step):
            await self._store(data[start : start + step])

    async def skip(self, size_bytes: int) -> None:
        """Add zeros. Blocks that get nothing else are holes, which take no space and no access."""
        filling = min(size_bytes, -len(self._rest) % self._transfer.block_size)
        self._rest += bytes(filling)
        if size_bytes > filling:
            rest, self._rest, self._hash = self._rest, b"", None
            await self._store(rest)
            self._size_bytes += size_bytes - filling

    async def finish(self) -> Content:
        """The content is durable only when the transfer has ended."""
        self._expected_bytes, rest, self._rest = 0, self._rest, b""
        await self._store(rest)
        content = self.so_far
        self._transfer.count_file(content.block_count - self._base_blocks)
        digest = self._hash.digest()[:DIGEST_BYTES] if self._hash else None
        return replace(content, digest=digest)

    def release(self) -> None:
        self._blocks.release()
        self._hold.release()

    async def _store(self, data: bytes) -> None:
        codec, pieces = self._codec, self._codec.split(data)
        expected = self._transfer.blocks_for(self._expected_bytes - self._size_bytes)
        await self._space.prepare(len(pieces))
        blocks = self._blocks.take(len(pieces), max(len(pieces), expected))
        first = self._size_bytes // self._transfer.block_size
        placed = list(enumerate(zip(blocks, pieces, strict=True), first))
        pointers = {index: (block, codec.tag(index, x)) for index, (block, x) in placed}
        with self._hold as old:
            root = block_map.with_pointers(old.content.root, pointers)
            self._hold = self._blocks.seal(replace(old.content, root=root), old.content)
        if self._hash is not None:
            self._hash.update(data)
        self._size_bytes += len(data)
        await self._transfer.add([Access(block, codec.masked(i, x)) for i, (block, x) in placed])


class Receiver(Protocol):
    """If it also has `async skip(size_bytes)`, that gets the holes, and otherwise `write` does.

    An empty file causes one write, of nothing.
    """

    async def write(self, data: bytes) -> None: ...

    def end(self, intact: bool) -> None:
        """Nothing from a damaged block on has been written, unless the content has no tags."""


class _Reading:
    """Checks the blocks of a span as they come, and hands their bytes on."""

    def __init__(self, content: Content, span: range, receiver: Receiver, block_size: int) -> None:
        self._content, self._span, self._receiver, self._width = content, span, receiver, block_size
        self._codec = BlockCodec(content.mask_key, block_size)
        self._hash = hashlib.sha256()
        self._position = span.start
        self._intact = True

    async def take(
        self, batch: Sequence[tuple[int, Pointer]], last: bool, blocks: list[bytes]
    ) -> None:
        runs: list[tuple[int, list[bytes]]] = []  # of blocks with no hole between them
        for (index, (_, tag)), stored in zip(batch, blocks, strict=True):
            if not runs or runs[-1][0] + len(runs[-1][1]) < index:
                runs.append((index, []))
            runs[-1][1].append(self._checked(index, tag, stored))
        if last and not self._content.tagged:
            self._intact &= self._hash.digest()[:DIGEST_BYTES] == self._content.digest
        for index, pieces in runs if self._intact else ():
            await self._skip_to(offset := index * self._width)
            data = b"".join(pieces)[self._position - offset : self._span.stop - offset]
            self._position += len(data)
            await self._receiver.write(data)
        if last:
            if self._intact:
                await (self._skip_to(self._span.stop) if self._span else self._receiver.write(b""))
            self._receiver.end(self._intact)

    def _checked(self, index: int, tag: bytes, stored: bytes) -> bytes:
        plain = self._codec.masked(index, stored)
        if self._content.tagged:
            self._intact &= self._codec.tag(index, plain) == tag
        else:
            self._intact &= stored != bytes(self._width)
            self._hash.update(plain[: self._content.size_bytes - index * self._width])
        return plain

    async def _skip_to(self, offset: int) -> None:
        if (size_bytes := offset - self._position) > 0:
            self._position = offset
            if (skip := getattr(self._receiver, "skip", None)) is not None:
                await skip(size_bytes)
            else:
                for piece in zeros(size_bytes):
                    await self._receiver.write(piece)


async def read_content(
    transfer: Transfer, content: Content, receiver: Receiver, span: range | None = None
) -> None:
    """Add the reads of a file, or of a span of its bytes. Hold it until the transfer has ended.

    Damage stops the data but not the reads, or a cloud could learn which file it had damaged.
    """
    span = range(content.size_bytes) if span is None else span
    if not content.tagged and len(span) < content.size_bytes:
        raise ValueError("part of a file cannot be checked before the file has tags")
    width, count = transfer.block_size, 0
    first, end = (span.start // width, transfer.blocks_for(span.stop)) if span else (0, 0)
    reading = _Reading(content, span, receiver, width)
    pointers = block_map.pointers(content.root, first, end)
    batch, last = list(islice(pointers, transfer.batch_blocks)), False
    while not last:
        following = list(islice(pointers, transfer.batch_blocks))
        count, last = count + len(batch), not following
        reads = [Access(block) for _, (block, _) in batch]
        await transfer.add(reads, partial(reading.take, batch, last))
        batch = following
    transfer.count_file(count)


class Verdict:
    """A receiver that keeps nothing but whether the file was intact."""

    intact = False

    async def write(self, data: bytes) -> None:
        pass

    async def skip(self, size_bytes: int) -> None:
        pass

    def end(self, intact: bool) -> None:
        self.intact = intact
