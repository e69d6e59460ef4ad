"""Read-out: copying what a stopped, stale or checkpointed state can reach into a new volume.

The old volume's levels are fetched whole and in a fixed order, and the new one gets a public number
of accesses. So nothing that a cloud sees depends on which slots were live, or on which were lost.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial

import numpy as np

from twinveil.engine.calls import DUMMY, Access
from twinveil.engine.engine import Engine
from twinveil.errors import AgentRefusedError, AgentUnreachableError, IntegrityError
from twinveil.links.backoff import CHECK_RETRIES
from twinveil.links.browser import Browser
from twinveil.oram.crypto.codeword import Codewords
from twinveil.oram.crypto.merge import Merge, slots_of, tiles
from twinveil.oram.crypto.onion import Onions
from twinveil.oram.plans import MergePlan, ReadPlan
from twinveil.oram.schedule import Level, Partition
from twinveil.oram.slot_map import PartitionMaps
from twinveil.oram.stash import SCRATCH
from twinveil.state.snapshot import padded
from twinveil.state.state import State
from twinveil_protocol.crypto.computing import compute
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.wire.arrays import Mask, Rows, as_rows
from twinveil_protocol.wire.channel import Dialer
from twinveil_protocol.wire.limits import TAIL_BYTES

Progress = Callable[[int, int], None]


class ReadOut:
    def __init__(self, old: State, dial: Dialer, timeout: float, skip_unreachable: bool) -> None:
        self._old = old
        self._skip_unreachable = skip_unreachable
        self._onions = Onions(old.meta.keys, old.parameters.slot_bytes)
        self._codewords = Codewords(old.meta.keys, old.parameters)
        self._browsers = {
            x.index: Browser(dial, x, old.meta.keys.volume, old.parameters.slot_bytes, timeout)
            for x in old.meta.members
        }
        self._skipped: set[int] = set()
        self._lost: list[int] = []

    async def into(self, new: Engine, progress: Progress | None = None) -> list[int]:
        """Returns the blocks that are lost, which the new volume reads as zeros."""
        old = self._old
        write = partial(new.access, contents=old.contents or "blocks", keep_results=False)
        lost = await self.run(write, progress)
        # The floor of the records' padding grows with accesses, and must not shrink.
        new.state.accesses = max(new.state.accesses, old.accesses)
        new.state.contents = old.contents
        new.state.records.update(old.records.values, room=2**63)
        new.state.meta.unfinished_read_out = False
        new.state.save_progress()
        new.state.save_meta()
        await new.durable()
        return lost

    async def run(
        self, write: Callable[[list[Access]], Awaitable[object]], progress: Progress | None = None
    ) -> list[int]:
        old = self._old
        plans: defaultdict[int, list[ReadPlan | MergePlan]] = defaultdict(list)
        for plan in old.plans.values():
            plans[plan.partition].append(plan)
        async with AsyncExitStack() as stack:
            for browser in self._browsers.values():
                stack.push_async_callback(browser.close)
            for partition in old.partitions:
                await write(_filled(*await self._partition(partition, plans[partition.index])))
                if progress is not None:
                    progress(partition.index + 1, len(old.partitions))
        stashed = [(block, cell) for block, (_, cell) in old.stash.places.items()]
        count = padded(len(stashed), min(old.parameters.stash_reserve, old.accesses))
        for start in range(0, count, window := old.parameters.window):
            part = stashed[start : start + window]
            size = min(window, count - start)
            await write(_filled(self._from_cells(part, size), size))
        return sorted(self._lost)

    def _from_cells(self, blocks: list[tuple[int, int]], reads: int) -> list[Access]:
        for _ in range(reads - len(blocks)):
            self._old.cell(SCRATCH)  # equal work
        return [Access(block, self._old.cell(cell)) for block, cell in blocks]

    async def _partition(
        self, partition: Partition, plans: list[ReadPlan | MergePlan]
    ) -> tuple[list[Access], int]:
        """The partition's blocks, and a public bound on their number.

        An unfinished plan counts as never made: its merge's sources and stash cells are still
        there, and so is the slot that its read marked.
        """
        parameters, maps = self._old.parameters, self._old.load_maps(partition)
        merges = [plan for plan in plans if isinstance(plan, MergePlan)]
        reads = [plan for plan in plans if isinstance(plan, ReadPlan)]
        unbuilt = {plan.build for plan in merges}
        levels = [level for level in partition.stored if level.build not in unbuilt]
        found = []
        for level in levels:
            wanted = maps.by_build[level.build].live
            for slot in (slot for plan in reads for slot in plan.slots):
                if slot.build == level.build:
                    wanted[slot.offset] = slot.name >= 0
            slots = await self._fetch(partition, level)
            decode = partial(self._decode, partition, level, maps, slots, wanted)
            found += await compute(slots.nbytes, decode)
        for plan in merges:
            evicted = Merge(plan, partition, maps, self._onions, self._codewords).evicted()
            found += self._from_cells(evicted, len(plan.cells))
        in_levels = min(sum(level.cap for level in levels), parameters.capacity + len(reads))
        return found, in_levels + len(merges) * parameters.tuning.uploads

    async def _fetch(self, partition: Partition, level: Level) -> Rows:
        """Whether to fetch again depends on the whole level's hash, never on what was decoded."""
        meta, width = self._old.meta, self._old.parameters.slot_bytes
        agent = self._old.agent_of(partition, level)
        slots = np.zeros((level.size, width), np.uint8)
        for _ in range(CHECK_RETRIES + 1 if agent not in self._skipped else 0):
            try:
                data = await self._browsers[agent].level(partition.index, level.build, level.size)
            except IntegrityError:
                break
            except (AgentUnreachableError, AgentRefusedError):
                if not self._skip_unreachable:
                    raise
                self._skipped.add(agent)
                break
            count = len(data) // width
            slots[:count] = as_rows(data[: count * width], width)
            digest = LevelHash(meta.keys.volume, partition.index, level.build)
            checksum = self._codewords.checksum(level.holder)
            await compute(slots.nbytes, partial(digest.add_slots, slots, checksum))
            if digest.finish() == level.digest:
                break
        return slots

    def _decode(
        self, partition: Partition, level: Level, maps: PartitionMaps, slots: Rows, wanted: Mask
    ) -> list[Access]:
        slot_map, found = maps.by_build[level.build], []
        every = slots_of(partition.index, level, slot_map, maps.salts, np.arange(level.size))
        for tile in tiles(level.size, slots.shape[1]):
            codewords = slots[tile] ^ self._onions.pads(partition.schedule, every[tile])
            names = every.name[tile].tolist()
            for name, body, live in zip(
                names, codewords[:, :-TAIL_BYTES], wanted[tile], strict=True
            ):
                block = self._codewords.open(partition.index, name, body.data)
                if live and block is None:
                    self._lost.append(name)
                elif live:
                    found.append(Access(name, block))
        return found


def _filled(found: list[Access], count: int) -> list[Access]:
    return found + [DUMMY] * (count - len(found))
