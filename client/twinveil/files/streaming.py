"""Puts and gets whose other end is a stream or memory, and not a local file."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Self

from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import Content, File, new_file
from twinveil.files.catalogue.guard import VolumeGuard
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.catalogue.size_limit import PLANNED_FILE, require_fit
from twinveil.files.contents import DamagedFileError, Writer, damaged, read_content
from twinveil.files.outcome import Outcome
from twinveil.files.tagging import hold_tagged
from twinveil.files.transfer import Transfer

Write = Callable[[bytes], Awaitable[None]]


class IncomingFile:
    """Call `write` any number of times, then `finish` and `commit`. Call `close` in any case."""

    def __init__(
        self,
        catalogue: Catalogue,
        path: VolumePath,
        pad_to_bytes: int,
        size_bytes: int | None = None,
        exclusive: bool = False,
    ) -> None:
        self._catalogue, self._path, self._exclusive = catalogue, path, exclusive
        self._pad_to_bytes = pad_to_bytes
        self._transfer = Transfer(catalogue.volume, pad_to_bytes)
        blocks = self._transfer.blocks_for(size_bytes or 0)
        (draft := catalogue.draft()).put(path, PLANNED_FILE, exclusive=exclusive)
        catalogue.space.require(blocks)
        most_blocks = catalogue.space.free_blocks if size_bytes is None else blocks
        require_fit(catalogue.volume, draft, most_blocks)
        self._writer = Writer(catalogue.space, self._transfer, size_bytes)
        self._content: Content | None = None
        self._ended = False
        self._busy = asyncio.Lock()  # blocks must not be freed under a write that is under way

    async def write(self, data: bytes) -> None:
        async with self._busy:
            await self._writer.write(data)

    async def finish(self) -> None:
        async with self._busy:
            content = await self._writer.finish()
            self._ended = True
            await self._transfer.end()
            self._content = content

    def _finished(self) -> Content:
        if self._content is None:
            raise ValueError("a file must be closed before it is committed")
        return self._content

    async def commit(self, guard: VolumeGuard | None = None) -> None:
        """Without a guard, the last writer wins, as for any file that a program opens."""
        async with self._catalogue.editing() as edit:
            if guard is None:
                edit.put(self._path, new_file(self._finished()), exclusive=self._exclusive)
            else:
                guard.put(edit, self._path, new_file(self._finished()))

    async def close(self, failure: BaseException | None = None) -> None:
        async with self._busy:
            ended, self._ended = self._ended, True
            try:
                if not ended:
                    await self._transfer.end(failure)
            finally:
                self._writer.release()


async def put_stream(
    catalogue: Catalogue,
    path: VolumePath,
    read: Callable[[], Awaitable[bytes]],
    pad_to_bytes: int = 0,
    size_bytes: int | None = None,
    confirm: Callable[[], Awaitable[None]] | None = None,
) -> None:
    """`read` gives nothing at the end. `size_bytes` lets a full volume fail at once.

    `confirm` runs last before the commit, and prevents it by raising. Raises ConflictError if
    another writer has changed `path` meanwhile.
    """
    guard = VolumeGuard({path: catalogue.tree.find(path)})
    file, failure = IncomingFile(catalogue, path, pad_to_bytes, size_bytes), None
    try:
        while data := await read():
            await file.write(data)
        await file.finish()
        if confirm is not None:
            await confirm()
        await file.commit(guard)
    except BaseException as error:
        failure = error
        raise
    finally:
        await file.close(failure)


@dataclass
class _Delivery:
    path: VolumePath
    file: File
    sink: Write
    outcome: Outcome

    async def write(self, data: bytes) -> None:
        await self.sink(data)

    def end(self, intact: bool) -> None:
        if intact:
            self.outcome.count(self.file)
        else:
            self.outcome.problems.append(damaged(self.path))


async def _drop(data: bytes) -> None:
    pass


async def get_streams(
    catalogue: Catalogue, paths: Sequence[VolumePath], write: Write, pad_to_bytes: int = 0
) -> Outcome:
    """Send files to `write`, one after another."""
    outcome = Outcome()
    with contextlib.ExitStack() as holds:
        async with Transfer(catalogue.volume, pad_to_bytes) as transfer:
            for path in paths:
                try:
                    file = catalogue.tree.file(path)
                except OSError as error:
                    outcome.problems.append(error)
                    transfer.count_file(0)
                    continue
                content = holds.enter_context(catalogue.space.holding(file.content)).content
                delivery = _Delivery(path, file, write, outcome)
                # A stream takes nothing back. Without tags, only the last batch can be checked.
                if content.block_count > transfer.batch_blocks:
                    try:
                        hold = await hold_tagged(catalogue, path, content, pad_to_bytes)
                        content = holds.enter_context(hold).content
                    except DamagedFileError:  # it is read all the same, as a good one would be
                        delivery.sink = _drop
                await read_content(transfer, content, delivery)
    await catalogue.end_as_a_put()
    return outcome


async def send_span(
    catalogue: Catalogue, path: VolumePath, file: File, span: range, write: Write, pad_to_bytes: int
) -> None:
    """If it raises, drop what was sent: a whole file without tags is checked only at its end."""
    outcome, content = Outcome(), file.content
    if len(span) == content.size_bytes:
        hold = catalogue.space.holding(content)
    else:
        hold = await hold_tagged(catalogue, path, content, pad_to_bytes)
    with hold:
        async with Transfer(catalogue.volume, pad_to_bytes) as transfer:
            await read_content(transfer, hold.content, _Delivery(path, file, write, outcome), span)
    await catalogue.end_as_a_put()
    outcome.raise_first_problem()


async def get_span(
    catalogue: Catalogue, path: VolumePath, file: File, span: range, pad_to_bytes: int
) -> bytes:
    pieces = list[bytes]()

    async def keep(data: bytes) -> None:
        pieces.append(data)

    await send_span(catalogue, path, file, span, keep, pad_to_bytes)
    return b"".join(pieces)


async def get_nothing(catalogue: Catalogue, pad_to_bytes: int) -> None:
    """Make the accesses of the smallest file."""
    await Transfer(catalogue.volume, pad_to_bytes).end()
    await catalogue.end_as_a_put()


class OutgoingFile:
    """A file that is open for reading, as it was when opened. Call `close` in any case."""

    def __init__(self, catalogue: Catalogue, path: VolumePath, pad_to_bytes: int) -> None:
        self._catalogue, self._path, self._pad_to_bytes = catalogue, path, pad_to_bytes
        self.file = catalogue.tree.file(path)
        self._hold = catalogue.space.holding(self.file.content)
        self._fetched = self._closed = False

    @classmethod
    async def open(cls, catalogue: Catalogue, path: VolumePath, pad_to_bytes: int) -> Self:
        """A name that is missing costs what an empty file does."""
        try:
            return cls(catalogue, path, pad_to_bytes)
        except OSError:
            await get_nothing(catalogue, pad_to_bytes)
            raise

    async def read(self, span: range) -> bytes:
        if self._closed:
            raise ValueError("I/O operation on closed file.")
        self._fetched = True
        return await get_span(self._catalogue, self._path, self.file, span, self._pad_to_bytes)

    async def close(self) -> None:
        """A read that is under way has a hold of its own."""
        self._closed = True
        self._hold.release()
        if not self._fetched:  # or an empty file would stand out
            await get_nothing(self._catalogue, self._pad_to_bytes)
