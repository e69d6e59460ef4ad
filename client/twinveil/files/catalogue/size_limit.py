"""Finds out that a put's names would not fit the catalogue, before any of its data is sent."""

from typing import TYPE_CHECKING

from twinveil.files.catalogue.entries import Content, File, pack_entry, pack_key

if TYPE_CHECKING:
    from twinveil import AsyncVolume
    from twinveil.files.catalogue.edit import Edit

# Stands in for a file that is not stored yet. No record is longer, apart from its block map.
PLANNED_FILE = File(0o7777, 2**62 * 10**9 - 1, Content(2**62, bytes(16), bytes(16)))

_MAP_BYTES = 16  # for each block: its item, and a share of the records of the nodes above it


def require_fit(volume: "AsyncVolume", draft: "Edit", blocks: int) -> None:
    """Raise VolumeFullError unless `draft` fits, with the maps of its new files' `blocks`."""
    records = {
        pack_key(place): None if entry is None else pack_entry(entry)
        for place, entry in draft.changes.items()
    }
    volume.check_records(records, spare_bytes=blocks * _MAP_BYTES)
