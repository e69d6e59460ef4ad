"""A checkpoint's content: the state's rows as one stream of public length, cut into sealed pieces.

The position map is left out, since slot maps and stash imply it. The stash and the records are the
only parts whose size is secret, and each is padded.
"""

import struct
from collections.abc import Iterable, Iterator
from itertools import chain

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from twinveil.errors import LocalStateError
from twinveil.oram.crypto.keys import Keys
from twinveil.oram.faults.padding import checkpoint_stash_cells
from twinveil.oram.randomness import Randomness
from twinveil.oram.stash import SCRATCH
from twinveil.state.database import Table
from twinveil.state.journal import Journal
from twinveil.state.migration import adopt_rows
from twinveil.state.records import STEP_ROW, limit_bytes, pack_record
from twinveil.state.state import FREE_LABEL, LABEL, META_ROW, PROGRESS_ROW, State
from twinveil_protocol.wire.limits import PIECE_BYTES

Row = tuple[int, int, bytes]

_FORMAT_VERSION = 1
_ENTRY = struct.Struct("<BqI")
_PADDING = 255  # in place of a table
_PIECE = struct.Struct("<B?")  # the format version, and whether this piece is the last
_NONCE_BYTES = 16


class Snapshot:
    """Of a state with no unfinished plan, which must stay so while the pieces are taken."""

    def __init__(self, state: State, taken_at: float) -> None:
        self._state = state
        members = state.meta.without_tokens()
        meta = state.meta.model_copy(update={"members": members, "checkpoint_at": taken_at})
        # Copied now, so that every retry uploads the same content, even if records change.
        self._first: list[Row] = [
            (Table.META, META_ROW, meta.model_dump_json().encode()),
            (Table.META, PROGRESS_ROW, state.progress()),
        ]
        self._records = [pack_record(*record) for record in state.records.values.items()]
        used_bytes = sum(_ENTRY.size + len(record) for record in self._records)
        padded_bytes = state.records.padded_bytes(
            used_bytes, state.record_room_bytes, limit_bytes(state.parameters.size_bytes)
        )
        self._padding_bytes = padded_bytes - used_bytes
        self._first.append((Table.META, STEP_ROW, state.records.packed_step()))

    def pieces(self, checkpoint: int) -> Iterator[bytes]:
        rows = chain(self._first, self._partitions(), self._stash(), self._padded_records())
        keys, random = self._state.meta.keys, self._state.random
        cipher = AESGCM(keys.checkpoint())
        for index, (last, data) in enumerate(_cut(rows)):
            header, nonce = _PIECE.pack(_FORMAT_VERSION, last), random.take(_NONCE_BYTES)
            context = _context(keys, checkpoint, index, header)
            yield header + nonce + cipher.encrypt(nonce, data, context)

    def _partitions(self) -> Iterator[Row]:
        for partition in self._state.partitions:
            yield from self._state.exported_rows(partition)

    def _stash(self) -> Iterator[Row]:
        state, places = self._state, list(self._state.stash.places.items())
        yield Table.CELLS, SCRATCH, state.cell(SCRATCH)
        for i in range(checkpoint_stash_cells(len(places), state.parameters, state.accesses)):
            label, cell = FREE_LABEL, SCRATCH
            if i < len(places):
                block, (partition, cell) = places[i]
                label = LABEL.pack(block, partition)
            yield Table.LABELS, i + 1, label
            yield Table.CELLS, i + 1, state.cell(cell)

    def _padded_records(self) -> Iterator[Row]:
        for row, record in enumerate(self._records):
            yield Table.RECORDS, row + 1, record
        yield _PADDING, 0, bytes(self._padding_bytes)


def _context(keys: Keys, checkpoint: int, index: int, header: bytes) -> bytes:
    return keys.volume + struct.pack("<QQ", checkpoint, index) + header


def _cut(rows: Iterable[Row]) -> Iterator[tuple[bool, bytes]]:
    pending = bytearray()
    for table, key, value in rows:
        pending += _ENTRY.pack(table, key, len(value))
        pending += value
        while len(pending) > PIECE_BYTES:
            yield False, bytes(pending[:PIECE_BYTES])
            del pending[:PIECE_BYTES]
    yield True, bytes(pending)


def open_piece(keys: Keys, checkpoint: int, index: int, unverified: bytes) -> tuple[bool, bytes]:
    """Whether the piece is the last, and its content. Raises ValueError if it is not genuine."""
    header, sealed = unverified[: _PIECE.size], unverified[_PIECE.size :]
    try:
        data = AESGCM(keys.checkpoint()).decrypt(
            sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], _context(keys, checkpoint, index, header)
        )
    except (InvalidTag, ValueError):
        raise ValueError("a piece of the checkpoint is missing or damaged") from None
    version, last = _PIECE.unpack(header)
    if version != _FORMAT_VERSION:
        raise LocalStateError(f"the checkpoint has format version {version}: upgrade Twinveil")
    return last, data


class Importer:
    """Writes a checkpoint's pieces, in order, into an empty journal."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._pending = bytearray()

    async def add(self, data: bytes) -> None:
        self._pending += data
        while len(self._pending) >= _ENTRY.size:
            table, key, length = _ENTRY.unpack_from(self._pending)
            if len(self._pending) < (end := _ENTRY.size + length):
                break
            if table != _PADDING:
                self._journal.put(Table(table), key, self._pending[_ENTRY.size : end])
            del self._pending[:end]
        await self._journal.commit()

    async def finish(self, checkpoint: int, random: Randomness) -> State:
        """The state, ready to ask the agents whether it may take over."""
        state = await adopt_rows(self._journal, random)
        state.meta.takeover = checkpoint
        state.save_meta()
        state.save_pins()
        await self._journal.commit()
        return state
