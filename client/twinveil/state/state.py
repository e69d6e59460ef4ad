"""A volume's whole client state, and the changes that plans and their results make to it.

Each method changes memory and stages the matching rows in one step. Only what an open needs is
loaded at once; a partition's slot maps come on first use.
"""

import struct
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Literal

import msgpack

from twinveil.oram.parameters import Parameters
from twinveil.oram.planner import Planner
from twinveil.oram.plans import MergePlan, ReadPlan, decode_plan
from twinveil.oram.randomness import Randomness
from twinveil.oram.schedule import Level, Partition
from twinveil.oram.slot_map import NO_BLOCK, PartitionMaps, SlotMap
from twinveil.oram.stash import NOWHERE, SCRATCH, Stash
from twinveil.state import packing
from twinveil.state.database import Table
from twinveil.state.journal import Journal
from twinveil.state.meta import Meta
from twinveil.state.positions import Positions
from twinveil.state.records import Records, room_bytes

Contents = Literal["blocks", "files"]

ProvenLevel = tuple[int, int, int, bytes]  # partition, build, agent and hash

META_ROW, PROGRESS_ROW, PINS_ROW = 0, 1, 2
LABEL = struct.Struct("<ii")  # the block in a cell, and the partition that it waits for
FREE_LABEL = LABEL.pack(NO_BLOCK, NOWHERE)
_PROGRESS = struct.Struct("<QQB")
_CONTENTS: tuple[Contents | None, ...] = (None, "blocks", "files")
_CACHED_SLOTS = 2**23  # about 100 MB of slot maps


class State:
    def __init__(self, journal: Journal, random: Randomness) -> None:
        self.journal = journal
        self.random = random
        self.meta = self.load_meta(journal)
        serial, accesses, code = _PROGRESS.unpack(journal.require(Table.META, PROGRESS_ROW))
        self.serial: int = serial  # of the latest plan
        self.accesses: int = accesses
        self.contents: Contents | None = _CONTENTS[code]
        heads = dict(journal.scan(Table.HEADS))
        self.partitions = [
            packing.unpack_head(self.parameters, index, heads[index])
            if index in heads
            else Partition.new(self.parameters, index)
            for index in range(self.parameters.partitions)
        ]
        self.plans = {serial: decode_plan(row) for serial, row in journal.scan(Table.PLANS)}
        self.stash = self._load_stash()
        self.positions = Positions(journal, self.meta.keys.positions())
        self.move = self.positions.move
        self.planner = Planner(self, self.partitions, self.stash, random)
        self._maps: OrderedDict[int, PartitionMaps] = OrderedDict()
        self._changed: dict[int, Partition] = {}
        journal.before_commit = self._stage_changed

    @classmethod
    async def create(cls, journal: Journal, meta: Meta, random: Randomness) -> "State":
        journal.put(Table.META, META_ROW, meta.model_dump_json().encode())
        journal.put(Table.META, PROGRESS_ROW, _PROGRESS.pack(0, 0, 0))
        journal.put(Table.CELLS, SCRATCH, bytes(meta.parameters.block_bytes))
        await journal.commit()
        return cls(journal, random)

    @staticmethod
    def load_meta(journal: Journal) -> Meta:
        return Meta.model_validate_json(journal.require(Table.META, META_ROW))

    def _load_stash(self) -> Stash:
        stash, held = Stash(), set()
        for plan in self.plans.values():
            if isinstance(plan, MergePlan):
                held.update(plan.cells)
            else:
                stash.busy[plan.block] += 1
        for cell, label in self.journal.scan(Table.LABELS):
            block, partition = LABEL.unpack(label)
            stash.cells = cell + 1
            if partition != NOWHERE:
                stash.add(block, partition, cell)
            elif cell not in held:
                stash.release(cell)
        return stash

    @property
    def parameters(self) -> Parameters:
        return self.meta.parameters

    def save_meta(self) -> None:
        self.journal.put(Table.META, META_ROW, self.meta.model_dump_json().encode())

    def progress(self) -> bytes:
        return _PROGRESS.pack(self.serial, self.accesses, _CONTENTS.index(self.contents))

    def save_progress(self) -> None:
        self.journal.put(Table.META, PROGRESS_ROW, self.progress())

    def agent_of(self, partition: Partition, level: Level) -> int:
        return self.meta.placement[level.holder][partition.index]

    def proven_levels(self) -> list[ProvenLevel]:
        return [
            (partition.index, level.build, self.agent_of(partition, level), level.digest)
            for partition in self.partitions
            for level in partition.stored
            if level.digest is not None
        ]

    def save_pins(self) -> None:
        """Note the levels of a checkpoint just taken, so that they too can be checked later."""
        self.journal.put(Table.META, PINS_ROW, msgpack.packb(self.proven_levels()))

    def pins(self) -> list[ProvenLevel]:
        row = self.journal.get(Table.META, PINS_ROW)
        return [] if row is None else list(msgpack.unpackb(row, use_list=False))

    @cached_property
    def records(self) -> Records:
        return Records(self.journal)

    @property
    def record_room_bytes(self) -> int:
        return room_bytes(self.parameters.blocks, self.accesses)

    def maps(self, partition: int) -> PartitionMaps:
        if partition in self._maps:
            self._maps.move_to_end(partition)
        else:
            self._maps[partition] = self.load_maps(self.partitions[partition])
        return self._maps[partition]

    def load_maps(self, partition: Partition) -> PartitionMaps:
        if not partition.stored:
            return PartitionMaps()
        salts = packing.unpack_salts(self.journal.require(Table.SALTS, partition.index))
        marks = packing.unpack_marks(partition, self.journal.require(Table.MARKS, partition.index))
        slot_maps = {}
        for level, unread in zip(partition.stored, marks, strict=True):
            key = packing.slot_map_key(partition.index, level.build)
            names, births = packing.unpack_slot_map(
                level, self.journal.require(Table.PICTURES, key)
            )
            slot_maps[level.build] = SlotMap(names, births, unread, self.random)
        return PartitionMaps(slot_maps, salts)

    def _stage_changed(self) -> None:
        """Which partitions a batch touches is public, so each can be written once for it."""
        for index, partition in self._changed.items():
            self.journal.put(Table.HEADS, index, packing.pack_head(partition))
            self.journal.put(Table.MARKS, index, packing.pack_marks(partition, self.maps(index)))
        if self._changed:
            self.save_progress()
        self._changed.clear()
        while len(self._maps) > max(1, _CACHED_SLOTS // (2 * self.parameters.largest_level)):
            self._maps.popitem(last=False)

    def _touch(self, index: int) -> Partition:
        """Call before changing a partition, while its rows still match it."""
        self.maps(index)
        self._changed[index] = self.partitions[index]
        return self.partitions[index]

    def _queue(self, plan: ReadPlan | MergePlan) -> int:
        self.serial += 1
        self.plans[self.serial] = plan
        self.journal.put(Table.PLANS, self.serial, plan.encode())
        return self.serial

    def plan_read(self, partition: Partition, block: int, target: int) -> tuple[int, ReadPlan]:
        plan = self.planner.plan_read(self._touch(partition.index), block, target)
        self.accesses += 1
        return self._queue(plan), plan

    def plan_merge(self, partition: Partition) -> tuple[int, MergePlan]:
        maps = self.maps(partition.index)
        salts = maps.salts
        plan = self.planner.plan_merge(self._touch(partition.index))
        slot_map = packing.pack_slot_map(
            self.parameters, partition.levels[-1], maps.by_build[plan.build]
        )
        self.journal.put(Table.PICTURES, packing.slot_map_key(plan.partition, plan.build), slot_map)
        if maps.salts is not salts:
            self.journal.put(Table.SALTS, plan.partition, packing.pack_salts(maps.salts))
        for cell in plan.cells:
            self.journal.put(Table.LABELS, cell, FREE_LABEL)
        return self._queue(plan), plan

    def cell(self, cell: int) -> bytes:
        return self.journal.require(Table.CELLS, cell)

    def cells(self, cells: Sequence[int]) -> list[bytes]:
        with self.journal.prefetch(Table.CELLS, cells):
            return [self.cell(cell) for cell in cells]

    def prefetch_stash(self, blocks: Iterable[int]) -> AbstractContextManager[None]:
        """For a run of `finish_read` calls on these blocks."""
        return self.journal.prefetch(Table.CELLS, [SCRATCH, *map(self.stash.cell_of, blocks)])

    def finish_read(
        self, serial: int, plan: ReadPlan, fetched: bytes, change: Callable[[bytes], bytes]
    ) -> bytes:
        """Put the block in the stash, and return it as it was. Every access does the same I/O."""
        stashed = self.cell(self.stash.cell_of(plan.block))  # may fail, so before any change
        old_cell = self.stash.remove(plan.block)
        before = fetched if old_cell == SCRATCH else stashed
        new_cell = self.stash.allocate(self.parameters.stash_reserve)
        self.journal.put(Table.CELLS, new_cell, change(before))
        self.journal.put(Table.LABELS, new_cell, LABEL.pack(plan.block, plan.target))
        self.journal.put(Table.LABELS, old_cell, FREE_LABEL)
        self.stash.release(old_cell)
        if plan.target == NOWHERE:
            self.stash.release(new_cell)
        else:
            self.stash.add(plan.block, plan.target, new_cell)
        self.stash.finished(plan.block)
        self._drop(serial)
        return before

    def try_again(self, serial: int, plan: MergePlan) -> None:
        plan.attempt += 1
        self.journal.put(Table.PLANS, serial, plan.encode())

    def verified(self, plan: MergePlan, digest: bytes) -> None:
        self._touch(plan.partition).level(plan.build).digest = digest

    def finish_merge(self, serial: int, plan: MergePlan) -> None:
        partition = self._touch(plan.partition)
        for build, _ in plan.sources:
            partition.closing.remove(partition.level(build))
            del self.maps(plan.partition).by_build[build]
            self.journal.delete(Table.PICTURES, packing.slot_map_key(plan.partition, build))
        for cell in plan.cells:
            self.stash.release(cell)
        self.journal.delete(Table.PAYLOADS, serial)
        self._drop(serial)

    def _drop(self, serial: int) -> None:
        del self.plans[serial]
        self.journal.delete(Table.PLANS, serial)
