"""The planner: turns an access, or a due merge, into a plan, and changes the slot maps to match.

Why a cloud learns nothing from the plans:

- An access reads the partition that was drawn for the block at its previous access, and never
  shown since. So partitions are uniform and independent.
- It reads one unread slot of every level there. The holder does not know the level's permutation,
  and no slot is read twice, so each offset is uniform among the unread ones, real or dummy.
- A merge keeps a fixed number of unread slots and peels a fixed number of those. Under the same
  unknown permutation, both are uniform subsets.
- How many slots are read, kept, peeled and uploaded follows from the schedule alone.
"""

import numpy as np

from twinveil.oram.plans import NONCE_BYTES, MergePlan, ReadPlan, Slot
from twinveil.oram.randomness import Randomness
from twinveil.oram.schedule import Level, Partition
from twinveil.oram.slot_map import SlotMap, made_dummies, uploaded_dummies
from twinveil.oram.stash import NOWHERE
from twinveil.oram.storage import Storage
from twinveil_protocol.crypto.permutation import permutation
from twinveil_protocol.wire.arrays import Ints, pack_bitmap, pack_offsets
from twinveil_protocol.wire.limits import TWEAK_BYTES


class Planner:
    def __init__(self, storage: Storage, random: Randomness) -> None:
        self._storage = storage
        self._partitions = storage.partitions
        self._stash = storage.stash
        self._random = random
        # Fresh for each open, so that even an undetected rollback puts no old pad on new content.
        self._salt = int.from_bytes(random.take(8), signed=True)

    def locate(self, block: int, *, writes: bool, discards: bool) -> tuple[Partition, int]:
        """Give the block a fresh partition. Returns the one to read, and the fresh one.

        A block that is nowhere, being unwritten or discarded, is read in a random partition.
        """
        fallback = self._random.below(len(self._partitions))
        target = self._random.below(len(self._partitions))
        target = NOWHERE if discards else target
        current = self._storage.move(block, target, only_if_placed=not writes)
        self._stash.busy[block] += 1
        if current == NOWHERE:
            return self._partitions[fallback], target if writes else NOWHERE
        return self._partitions[current], target

    def must_merge(self, partition: Partition) -> bool:
        tuning = self._storage.parameters.tuning
        return partition.debt >= tuning.reads_per_merge + tuning.slack

    def plan_read(self, partition: Partition, block: int, target: int) -> ReadPlan:
        """Choose one unread slot in every level: the block's own, or else a dummy."""
        if self.must_merge(partition):
            raise RuntimeError("a read was planned in a partition that must merge first")
        maps = self._storage.maps(partition.index)
        slots, found = [], False
        for level in partition.levels:
            slot_map = maps.by_build[level.build]
            offset = slot_map.read(block)
            name, birth = slot_map.names.item(offset), slot_map.births.item(offset)
            salt = maps.salts.of(birth)
            slots.append(Slot(level.build, offset, level.holder, level.depth, name, birth, salt))
            found |= name == block
        partition.debt += 1
        partition.number += 1
        mask = self._random.take(TWEAK_BYTES)
        return ReadPlan(partition.index, partition.number, block, target, found, mask, slots)

    def renew_mask(self, plan: ReadPlan) -> None:
        """Before each sending. Two shares under one mask would show whatever differs in them."""
        plan.mask = self._random.take(TWEAK_BYTES)

    def plan_merge(self, partition: Partition) -> MergePlan:
        """Do to the slot maps what the shuffler will do to the slots: keep, evict, peel, permute.

        To *evict* a block is to take it from the stash into a merge's uploads.
        """
        parameters, maps = self._storage.parameters, self._storage.maps(partition.index)
        live = sum(int(maps.by_build[level.build].live.sum()) for level in partition.levels)
        sources, level = partition.advance(parameters)

        names = made_dummies(np.arange(level.size))
        births = np.full(level.size, level.build)
        keeps, kept = [], 0
        for source in sources:
            slot_map = maps.by_build[source.build]
            keep = slot_map.keep(source.cap)
            names[kept : kept + source.cap] = slot_map.names[keep]
            births[kept : kept + source.cap] = slot_map.births[keep]
            keeps.append((source.build, pack_bitmap(keep)))
            kept += source.cap

        uploads, cells = self._evict(partition.index, room=parameters.capacity - live)
        names[kept : kept + len(uploads)] = uploads

        peel = np.zeros(0, np.int64)
        if parameters.clouds == 1:
            # The client shuffles, and so every slot is uploaded anew.
            self._renew(names, births, np.arange(level.size), level, first_serial=0)
        elif sources and sources[0].top:
            peel = self._oldest(births[: sources[0].cap], parameters.peels)
            self._renew(names, births, peel, level, first_serial=len(uploads))

        key = self._random.take(32)
        places = permutation(key, level.size)
        maps.by_build[level.build] = SlotMap(
            names[places].astype(np.int32),
            births[places].astype(np.int32),
            np.ones(level.size, np.bool_),
            self._random,
        )
        lifetime = (parameters.tuning.peel_period + 1) << partition.schedule.height
        oldest_birth = min(stored.build for stored in partition.stored) - lifetime
        self._storage.save_slot_map(partition.index, level.build)
        if (salts := maps.salts.extended(level.build, self._salt, oldest_birth)) is not maps.salts:
            maps.salts = salts
            self._storage.save_salts(partition.index)
        return MergePlan(
            partition=partition.index,
            number=partition.number,
            build=level.build,
            source_cloud=sources[0].holder if sources else 0,
            sources=tuple(keeps),
            peel=pack_offsets(peel),
            cell_list=pack_offsets(cells),
            nonces=self._random.take(NONCE_BYTES * len(uploads)),
            permutation_key=key,
        )

    def _evict(self, partition: int, room: int) -> tuple[Ints, Ints]:
        """The names and cells of exactly b uploads. What does not fit stays in the stash."""
        count = self._storage.parameters.tuning.uploads
        waiting = self._stash.evictable(partition)
        chosen = np.array(waiting, np.int64)[self._random.order(len(waiting))[: min(count, room)]]
        names = uploaded_dummies(np.arange(count))
        names[self._random.order(count)[: len(chosen)]] = chosen
        return names, np.array([self._stash.remove(name) for name in names.tolist()])

    def _oldest(self, births: Ints, count: int) -> Ints:
        """Ties are broken at random: "the first" would show which slots are of one age."""
        by_age = np.lexsort((self._random.order(len(births)), births))
        return np.sort(by_age[:count]).astype(np.int64)

    def _renew(
        self, names: Ints, births: Ints, places: Ints, level: Level, first_serial: int
    ) -> None:
        """Dummies are renamed: two of one name would now share a birth, and so a tweak."""
        fresh = uploaded_dummies(first_serial + np.arange(len(places)))
        names[places] = np.where(names[places] >= 0, names[places], fresh)
        births[places] = level.build
