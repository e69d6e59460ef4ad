"""A slot's *entry*: its name, offset and birth, in as few bytes as its level's shape allows.

An entry is two big-endian numbers: the name, raised so that it is not negative, and then
offset x ages + age, where a slot's age is its level's build less its birth. So entries sort by
name. Their width follows from public figures alone.
"""

import numpy as np

from twinveil.oram.parameters import Parameters
from twinveil.oram.schedule import Level
from twinveil.oram.slot_map import SlotMap
from twinveil_protocol.wire.arrays import Ints

Entry = tuple[int, int, int]  # name, offset and birth

_WIDE = np.dtype([("name", ">u4"), ("place", ">u8")])


def ranges(parameters: Parameters, level: Level) -> tuple[int, int, int]:
    """How many names a level's dummies can have, how many all its slots, and how many ages."""
    dummies = 2 * parameters.largest_level
    ages = level.span * (parameters.tuning.peel_period + 2 if level.top else 1)
    return dummies, dummies + parameters.blocks, ages


class Entries:
    def __init__(self, build: int, size: int, dummies: int, names: int, ages: int) -> None:
        self._build, self._dummies, self._names, self._ages = build, dummies, names, ages
        self._name_bytes, place_bytes = (-(-x.bit_length() // 8) for x in (names, size * ages))
        self._place_bits = 8 * place_bytes
        self._place_mask, self._blocks = (1 << self._place_bits) - 1, names - dummies
        self._columns = [*range(4 - self._name_bytes, 4), *range(12 - place_bytes, 12)]
        self.width = len(self._columns)
        self._as_text = np.dtype(f"S{self.width}")  # which numpy sorts by its bytes

    def pack(self, slot_map: SlotMap, offsets: Ints) -> bytes:
        names = slot_map.names[offsets].astype(np.int64) + self._dummies
        ages = self._build - slot_map.births[offsets]
        if ((names < 0) | (names >= self._names) | (ages >= self._ages)).any():
            raise RuntimeError("a slot's name or age is out of its public range")
        wide = np.empty(len(offsets), _WIDE)
        wide["name"], wide["place"] = names, offsets * self._ages + ages
        return wide.view(np.uint8).reshape(-1, _WIDE.itemsize)[:, self._columns].tobytes()

    def unpack(self, data: bytes) -> tuple[Ints, Ints, Ints]:
        """Names, offsets and births."""
        wide = np.zeros(len(data) // self.width, _WIDE)
        narrow = np.frombuffer(data, np.uint8).reshape(-1, self.width)
        wide.view(np.uint8).reshape(-1, _WIDE.itemsize)[:, self._columns] = narrow
        offsets, ages = np.divmod(wide["place"].astype(np.int64), self._ages)
        return wide["name"].astype(np.int64) - self._dummies, offsets, self._build - ages

    def at(self, page: bytes, row: int) -> Entry:
        number = int.from_bytes(page[row * self.width : (row + 1) * self.width])
        offset, age = divmod(number & self._place_mask, self._ages)
        return (number >> self._place_bits) - self._dummies, offset, self._build - age

    def search(self, page: bytes, block: int) -> tuple[int, bool]:
        """Where in a sorted page the block's entry would be, and whether it is there."""
        # A dummy access looks for a name past the last, which no slot has.
        name = (self._names, block + self._dummies)[0 <= block < self._blocks]
        wanted = name.to_bytes(self._name_bytes)
        row = int(np.frombuffer(page, self._as_text).searchsorted(wanted))
        return row, page.startswith(wanted, row * self.width)
