"""Changed blocks wait in memory, and go to the volume a step at a time, in the background.

Each has its place in the volume from the start, so a full volume is noticed by the write itself.
A block joins the file's map only once it is stored. If its transfer fails, it waits again.
"""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice

from twinveil import Access
from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.block_map import Node
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import Content
from twinveil.files.catalogue.space import Hold, Reservation
from twinveil.files.codec import BlockCodec
from twinveil.files.opened.fetching import BlockCache, Traffic
from twinveil_protocol.support.concurrency import finish

_DIRTY_STEPS = 16

_Sending = asyncio.Task[Exception | None]  # gives its failure, which nobody may be waiting for


class Buffers(Traffic):
    """The memory that a group of open files shares. Call `close` after closing those."""

    def __init__(self, catalogue: Catalogue, pad_to_bytes: int) -> None:
        super().__init__(catalogue, pad_to_bytes)
        self.cache = BlockCache(self)
        self.dirty_blocks = 0  # waiting, or on their way
        self.users = set["WriteBack"]()
        self._most_dirty_blocks = self.blocks_in(_DIRTY_STEPS)

    async def make_room(self) -> None:
        while self.dirty_blocks >= self._most_dirty_blocks:
            if not (sending := {task for user in self.users for task in user.sending}):
                sending = {max(self.users, key=lambda x: x.waiting_blocks).send_step()}
            done, _ = await asyncio.wait(sending, return_when=asyncio.FIRST_COMPLETED)
            _raise_failure(done)

    async def close(self) -> None:
        await self.cache.close()


@dataclass(eq=False, slots=True)
class _Dirty:
    block: int
    plain: bytes


class WriteBack:
    """The blocks of one file: those of `content`, overlaid by the dirty ones."""

    def __init__(self, buffers: Buffers, content: Content) -> None:
        self.sending = set[_Sending]()
        self._buffers = buffers
        self._hold = buffers.catalogue.space.holding(content)
        self._reserved = Reservation(buffers.catalogue.space)
        self._dirty: dict[int, _Dirty] = {}  # the latest for each index
        self._waiting: dict[int, _Dirty] = {}  # those that are not on their way, the oldest first
        buffers.users.add(self)

    @property
    def content(self) -> Content:
        """Its size is the one that it came with."""
        return self._hold.content

    @property
    def waiting_blocks(self) -> int:
        return len(self._waiting)

    @property
    def dirty_indices(self) -> list[int]:
        return list(self._dirty)

    def dirty(self, indices: range) -> dict[int, bytes]:
        return {i: x.plain for i in indices if (x := self._dirty.get(i))} if self._dirty else {}

    def rebase(self, hold: Hold) -> None:
        """Take the hold over, in place of the present content."""
        with self._hold:
            self._hold = hold

    async def put(self, blocks: Mapping[int, bytes]) -> None:
        """All, or none if the volume is full."""
        await self._buffers.catalogue.space.prepare(len(blocks))
        new = [index for index in blocks if index not in self._waiting]
        places = self._reserved.take(len(new), len(new))
        self._buffers.dirty_blocks += len(new)
        for index, block in zip(new, places, strict=True):
            self._dirty[index] = self._waiting[index] = _Dirty(block, b"")
        for index, plain in blocks.items():
            self._waiting[index].plain = plain
        while len(self._waiting) > self._buffers.step_blocks:  # the last may yet be added to
            self.send_step()

    def cut(self, count: int) -> None:
        """Keep only the file's first `count` blocks."""
        for index in [index for index in self._dirty if index >= count]:
            del self._dirty[index]
            if (waiting := self._waiting.pop(index, None)) is not None:
                self._drop(waiting)
        self._set_root(block_map.truncated(self.content.root, count))

    def send_step(self) -> _Sending:
        oldest = list(islice(self._waiting, self._buffers.step_blocks))
        task = asyncio.create_task(self._send({i: self._waiting.pop(i) for i in oldest}))
        self.sending.add(task)
        task.add_done_callback(self.sending.discard)
        return task

    async def _send(self, batch: dict[int, _Dirty]) -> Exception | None:
        codec = BlockCodec(self.content.mask_key, self._buffers.block_size)
        try:
            writes = [Access(x.block, codec.masked(index, x.plain)) for index, x in batch.items()]
            await self._buffers.exchange(writes)
        except Exception as error:
            self._waiting |= self._still_wanted(batch)
            return error
        stored = self._still_wanted(batch)
        pointers = {index: (x.block, codec.tag(index, x.plain)) for index, x in stored.items()}
        self._set_root(block_map.with_pointers(self.content.root, pointers))
        self._buffers.dirty_blocks -= len(stored)
        for index, pointer in pointers.items():
            self._buffers.cache.keep(pointer, self._dirty.pop(index).plain)
        return None

    def _still_wanted(self, batch: dict[int, _Dirty]) -> dict[int, _Dirty]:
        """Drops those that were written again or cut off on their way."""
        wanted = {index: x for index, x in batch.items() if self._dirty.get(index) is x}
        for index in batch.keys() - wanted.keys():
            self._drop(batch[index])
        return wanted

    def _drop(self, dirty: _Dirty) -> None:
        self._reserved.give_back([dirty.block])
        self._buffers.dirty_blocks -= 1

    def _set_root(self, root: Node) -> None:
        self.rebase(self._reserved.seal(replace(self.content, root=root), self.content))

    async def drain(self) -> None:
        """Afterwards `content` has all that was put, if nothing was put meanwhile."""
        while self._waiting:
            self.send_step()
        if self.sending:
            _raise_failure((await asyncio.wait(self.sending))[0])

    async def close(self) -> None:
        """What is on its way is left to finish, or the clouds would see that it was given up."""
        self.cut(0)
        try:
            if self.sending:
                await asyncio.wait(self.sending)
        finally:
            self._buffers.users.discard(self)
            for task in self.sending:
                task.cancel()
            with self._hold, contextlib.ExitStack() as stack:
                stack.callback(self._reserved.release)
                if self.sending:  # no write may follow the freeing of its block
                    await finish(asyncio.wait(self.sending.copy()))


def _raise_failure(done: set[_Sending]) -> None:
    for task in done:
        if (failure := task.result()) is not None:
            raise failure
