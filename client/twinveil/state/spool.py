"""The spool: a sealed copy of a stream that is being loaded, to be read in any order."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from twinveil.errors import LocalStateError
from twinveil_protocol.support import durable

SPOOL_FILE = "load.spool"

_NONCE_BYTES = 16
_TAG_BYTES = 16


class Spool:
    """Every method blocks, and raises LocalStateError if the disk fails it."""

    def __init__(self, folder: Path, key: bytes, block_bytes: int) -> None:
        self._path = folder / SPOOL_FILE
        self._cipher = AESGCM(key)
        self._row_bytes = _NONCE_BYTES + block_bytes + _TAG_BYTES

    @contextlib.contextmanager
    def _opened(self, flags: int) -> Iterator[int]:
        try:
            descriptor = os.open(self._path, flags, 0o600)
            try:
                yield descriptor
            finally:
                os.close(descriptor)
        except OSError as error:
            raise LocalStateError(f"cannot use {self._path}: {error.strerror}") from error

    def write(self, block_ids: Sequence[int], blocks: Sequence[bytes]) -> None:
        with (
            self._opened(os.O_WRONLY | os.O_CREAT) as descriptor,
            open(descriptor, "wb", closefd=False) as file,
        ):
            for block_id, block in zip(block_ids, blocks, strict=True):
                nonce = os.urandom(_NONCE_BYTES)
                file.seek(block_id * self._row_bytes)
                file.write(nonce + self._cipher.encrypt(nonce, block, block_id.to_bytes(8)))

    def sync(self) -> None:
        with self._opened(os.O_WRONLY) as descriptor:
            durable.sync(descriptor)
            durable.sync_folder(self._path.parent)

    def holds(self, blocks: int) -> bool:
        try:
            return self._path.stat().st_size == blocks * self._row_bytes
        except OSError:
            return False

    def read(self, block_ids: Sequence[int]) -> list[bytes]:
        with self._opened(os.O_RDONLY) as descriptor:
            size = self._row_bytes
            return [self._unseal(i, os.pread(descriptor, size, i * size)) for i in block_ids]

    def _unseal(self, block_id: int, row: bytes) -> bytes:
        try:
            nonce, sealed = row[:_NONCE_BYTES], row[_NONCE_BYTES:]
            return self._cipher.decrypt(nonce, sealed, block_id.to_bytes(8))
        except (InvalidTag, ValueError):
            raise LocalStateError(
                f"{self._path} is damaged: delete it, and give the load its source again, or "
                "abandon the load"
            ) from None


def discard_spool(folder: Path) -> None:
    """One that cannot be removed is only wasted space, and is tried again at the next open."""
    with contextlib.suppress(OSError):
        (folder / SPOOL_FILE).unlink()
