"""A member's holds and free blocks. The service does the counting, and is told what it needs to.

The service keeps whatever the replica names, so a hold on that needs no message until a commit
takes the name away. Free blocks are asked for a few at a time, and wait here as spares.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

from twinveil.files.catalogue.block_map import EMPTY, Extent, Node, extents_of
from twinveil.files.catalogue.entries import Content
from twinveil.files.catalogue.free_list import SpaceError
from twinveil.files.catalogue.space import FREED, Hold, Space, full
from twinveil.service.link import Link
from twinveil.service.map_changes import difference, new_leaves
from twinveil.service.user.remote_volume import RemoteVolume

if TYPE_CHECKING:
    from twinveil import AsyncVolume

_SPARE_BLOCKS = 512
_SPARE_SECONDS = 0.5  # after which unused ones go back


class RemoteSpace(Space):
    def __init__(self, link: Link, volume: RemoteVolume) -> None:
        self._link, self._remote = link, volume
        self._volume = cast("AsyncVolume", volume)
        # All by the value of a root: entries of the replica, holds, and holds of the service's.
        self._named, self._held, self._told = Counter[bytes](), Counter[bytes](), set[bytes]()
        self._spare = deque[int]()
        self._asking = asyncio.Lock()
        self._keeping = 0  # callers who are about to take spares
        self._timer: asyncio.TimerHandle | None = None

    # Holds

    def holding(self, content: Content) -> Hold:
        if value := content.root.value:
            if value not in self._named and value not in self._held:
                raise SpaceError(FREED)
            self._held[value] += 1
        return Hold(self, content)

    def seal(self, content: Content, reserved: set[int], base: Content | None) -> Hold:
        if value := content.root.value:
            old: Node = base.root if base else EMPTY
            self._link.tell("seal", changed := difference(content.root, old), old.value)
            for leaf in new_leaves(changed):
                reserved.difference_update(leaf.own_blocks())
            self._told.add(value)
            self._held[value] += 1
        return Hold(self, content)

    def end_hold(self, content: Content) -> None:
        value = content.root.value
        if value and _count_down(self._held, value) and value in self._told:
            self._told.remove(value)
            self._link.tell("release", value)

    def rename(self, added: Iterable[Content], removed: Iterable[Content]) -> None:
        """Call it for each commit, before that is confirmed."""
        self._named.update(x.root.value for x in added)
        for value in (x.root.value for x in removed):
            if _count_down(self._named, value) and value in self._held and value not in self._told:
                self._told.add(value)
                self._link.tell("hold", value)

    # Free blocks

    @property
    def free_blocks(self) -> int:
        """As of the last refresh, commit or request for blocks."""
        return self._remote.status().free_blocks + len(self._spare)

    async def prepare(self, count: int) -> None:
        if len(self._spare) >= count:
            return
        async with self._asking:
            while (lacking := count - len(self._spare)) > 0:
                self._keeping += 1
                try:
                    if await self._link.ask("take", lacking, _SPARE_BLOCKS) < lacking:
                        return
                finally:
                    self._keeping -= 1

    def on_blocks(self, extents: list[Extent]) -> None:
        for first, count in extents:
            self._spare += range(first, first + count)
        self._give_back_soon()

    def take(self, count: int, expected: int, at: int | None) -> list[int]:
        self._link.check_open()
        if count > len(self._spare):
            raise full("the volume is full")
        return [self._spare.popleft() for _ in range(count)]

    def give_back(self, blocks: Iterable[int]) -> None:
        if extents := extents_of(blocks):
            self._link.tell("give_back", extents)

    def give_back_spares(self) -> None:
        if not self._keeping:
            spare, self._spare = self._spare, deque()
            self.give_back(spare)
            self._remote.count_as_free(len(spare))
        elif self._spare:
            self._give_back_soon()

    on_short = give_back_spares

    def _give_back_soon(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_SPARE_SECONDS, self.give_back_spares)


def _count_down(counts: Counter[bytes], value: bytes) -> bool:
    """Returns whether that was the last."""
    if (left := counts.pop(value) - 1) > 0:
        counts[value] = left
    return not left
