"""Small named values kept in the client's state, for the file catalogue.

They cost no accesses, so a look-up shows nothing. The clouds see only their padded size, in a
checkpoint. `twinveil.oram.faults.padding` gives that size: a floor, or a step above it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgpack

from twinveil.errors import VolumeFullError
from twinveil.oram.faults.padding import records_step_bytes
from twinveil.state.database import Table
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:  # a user of the service needs only `RecordCopy`, and is quicker without it
    from twinveil.state.journal import Journal

_OVERHEAD_BYTES = 24  # no less than a record's framing in a checkpoint
STEP_ROW = 16  # in the table META


def limit_bytes(volume_bytes: int) -> int:
    """An agent allows a volume enough beyond a multiple of its size for all its checkpoints."""
    return 80 * 2**20 + volume_bytes


def pack_record(key: bytes, value: bytes | None) -> bytes:
    packed: bytes = msgpack.packb([key, value])
    return packed


def _cost(key: bytes, value: bytes | None) -> int:
    return 0 if value is None else len(key) + len(value) + _OVERHEAD_BYTES


def changes_cost_bytes(changes: Mapping[bytes, bytes | None]) -> int:
    """No less than they take in a delta, which names a deleted record too."""
    return sum(_cost(key, value or b"") for key, value in changes.items())


class RecordValues:
    """In memory alone."""

    def __init__(self) -> None:
        self.values: dict[bytes, bytes] = {}
        self._used_bytes = 0

    def check(self, changes: Mapping[bytes, bytes | None], room: int, spare_bytes: int = 0) -> int:
        """Returns by how much `changes` would grow the records, if that leaves `spare_bytes`."""
        growth = sum(_cost(k, v) - _cost(k, self.values.get(k)) for k, v in changes.items())
        needed = self._used_bytes + growth + spare_bytes
        if growth + spare_bytes > 0 and needed > room:
            raise VolumeFullError(
                f"the catalogue of names would pass its limit of {format_size(room)}. Nothing was "
                "changed. Remove files, pack small ones into an archive, or grow the volume by "
                f"{-((room - needed) // 2**20)} MiB, which raises the limit by as much"
            )
        return growth


@dataclass(frozen=True)
class RecordLimits:
    most_bytes: int
    # At a constant rate: for all records, and for one change.
    paced_bytes: int | None = None
    burst_bytes: int = 0

    def check(
        self, records: RecordValues, changes: Mapping[bytes, bytes | None], spare_bytes: int = 0
    ) -> None:
        """Raise VolumeFullError unless `changes` would leave `spare_bytes` within all limits."""
        records.check(changes, self.most_bytes, spare_bytes)
        if self.paced_bytes is None:
            return
        try:
            records.check(changes, self.paced_bytes, spare_bytes)
        except VolumeFullError:
            raise VolumeFullError(
                f"the catalogue of names would pass {format_size(self.paced_bytes)}, the size "
                "that hides it at a constant rate. Nothing was changed. Remove files, or close the "
                "volume and open it again, which makes room for the catalogue to double"
            ) from None
        if changes_cost_bytes(changes) + spare_bytes > self.burst_bytes:
            raise VolumeFullError(
                "at a constant rate, one change to the catalogue of names may be at most "
                f"{format_size(self.burst_bytes)}. Nothing was changed. Do it in several parts, "
                "or open the volume without a rate"
            )


class RecordCopy(RecordValues):
    """Of a volume that another process has open."""

    def apply(self, changes: Mapping[bytes, bytes | None]) -> None:
        for key, value in changes.items():
            self._used_bytes += _cost(key, value) - _cost(key, self.values.get(key))
            if value is None:
                self.values.pop(key, None)
            else:
                self.values[key] = value


class Records(RecordValues):
    def __init__(self, journal: "Journal") -> None:
        super().__init__()
        # Is told each key that is about to change, and whether it has a value.
        self.on_change: Callable[[list[tuple[bytes, bool]]], None] = lambda _: None
        self.updates = 0  # since it was loaded
        self._journal = journal
        self._rows: dict[bytes, int] = {}
        for row, packed in journal.scan(Table.RECORDS):
            key, value = msgpack.unpackb(packed)
            self._rows[key], self.values[key] = row, value
        self._last_row = max(self._rows.values(), default=0)
        self._used_bytes = sum(_cost(*item) for item in self.values.items())
        self.step_bytes = int.from_bytes(journal.get(Table.META, STEP_ROW) or b"")

    def padded_bytes(self, used_bytes: int, floor_bytes: int, most_bytes: int) -> int:
        """What a checkpoint pads `used_bytes` of records to. A new step is staged."""
        self.step_bytes = records_step_bytes(used_bytes, self.step_bytes, floor_bytes, most_bytes)
        self._journal.put(Table.META, STEP_ROW, self.packed_step())
        return max(floor_bytes, self.step_bytes)

    def present_step_bytes(self, floor_bytes: int, most_bytes: int) -> int:
        """The step that a base would have now. It is staged."""
        self.padded_bytes(self._used_bytes, floor_bytes, most_bytes)
        return self.step_bytes

    def packed_step(self) -> bytes:
        return self.step_bytes.to_bytes(8)

    def update(self, changes: Mapping[bytes, bytes | None], room: int) -> None:
        self._used_bytes += self.check(changes, room)
        self.updates += 1
        self.on_change([(key, key in self.values) for key in changes])
        for key, value in changes.items():
            if value is not None:
                if key not in self._rows:
                    self._rows[key] = self._last_row = self._last_row + 1
                self.values[key] = value
                self._journal.put(Table.RECORDS, self._rows[key], pack_record(key, value))
            elif key in self._rows:
                del self.values[key]
                self._journal.delete(Table.RECORDS, self._rows.pop(key))
