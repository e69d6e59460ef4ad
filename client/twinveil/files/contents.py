"""A file's bytes, on their way to and from blocks.

After a salvage, a lost block reads as zeros. The file's hash catches that, but only at the end of
a whole read. So blocks are also masked with a random stream, which makes a stored block of zeros
impossible: any read, however partial, knows a lost block when it meets one.
"""

import hashlib
import secrets
from functools import partial
from itertools import islice
from typing import Protocol

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from twinveil import Access, IntegrityError
from twinveil.files.catalogue.entries import Content
from twinveil.files.catalogue.paths import VolumePath, show
from twinveil.files.catalogue.space import Reservation, Space
from twinveil.files.transfer import Transfer

_KEY_BYTES = 16
_DIGEST_BYTES = 16
_ENDLESS = 2**63


class DamagedFileError(IntegrityError):
    """Some of a file's blocks were lost or overwritten. The volume itself is unaffected."""


def damaged(path: VolumePath) -> DamagedFileError:
    return DamagedFileError(
        f"{show(path)}: the file is damaged, since part of it was lost or overwritten. "
        "Put it again, or remove it"
    )


def _masked(key: bytes, offset: int, data: bytes) -> bytes:
    """Its own inverse."""
    counter, skipped = divmod(offset, 16)
    stream = Cipher(algorithms.AES(key), modes.CTR(counter.to_bytes(16))).encryptor()
    stream.update(bytes(skipped))
    return stream.update(data)


class Writer:
    """Writes one file to free blocks. Call `release` in any case, once the transfer has ended."""

    def __init__(self, space: Space, transfer: Transfer, expected_bytes: int | None = None) -> None:
        self._blocks = Reservation(space)
        self._transfer = transfer
        self._expected_bytes = _ENDLESS if expected_bytes is None else expected_bytes
        self._key = secrets.token_bytes(_KEY_BYTES)
        self._hash = hashlib.sha256()
        self._size_bytes = 0
        self._rest = b""

    async def write(self, data: bytes) -> None:
        step = self._transfer.batch_blocks * self._transfer.block_size
        data = self._rest + data
        whole = len(data) - len(data) % step
        self._rest = data[whole:]
        for start in range(0, whole, step):
            await self._store(data[start : start + step])

    async def finish(self) -> Content:
        """The content is durable only when the transfer has ended."""
        self._expected_bytes, rest, self._rest = 0, self._rest, b""
        await self._store(rest)
        self._transfer.count_file(self._transfer.blocks_for(self._size_bytes))
        return self._blocks.seal(self._size_bytes, self._key, self._hash.digest()[:_DIGEST_BYTES])

    def release(self) -> None:
        self._blocks.release()

    async def _store(self, data: bytes) -> None:
        width, count = self._transfer.block_size, self._transfer.blocks_for(len(data))
        expected = self._transfer.blocks_for(self._expected_bytes - self._size_bytes)
        blocks = self._blocks.take(count, max(count, expected))
        masked = _masked(self._key, self._size_bytes, data.ljust(count * width, b"\0"))
        self._hash.update(data)
        self._size_bytes += len(data)
        await self._transfer.add(
            [Access(block, masked[i * width : (i + 1) * width]) for i, block in enumerate(blocks)]
        )


class Receiver(Protocol):
    async def write(self, data: bytes) -> None: ...

    def end(self, intact: bool) -> None:
        """Nothing from a lost block on has been written."""


async def read_content(
    transfer: Transfer, content: Content, receiver: Receiver, span: range | None = None
) -> None:
    """Add the reads of a file, or of a span of its bytes. Hold it until the transfer has ended.

    Damage stops the data but not the reads, or a cloud could learn which file it had damaged.
    """
    span = range(content.size_bytes) if span is None else span
    width, whole = transfer.block_size, len(span) == content.size_bytes
    first, end = (span.start // width, transfer.blocks_for(span.stop)) if span else (0, 0)
    lost, digest, intact = bytes(width), hashlib.sha256(), True

    async def take(index: int, blocks: list[bytes]) -> None:
        nonlocal intact
        offset, last = index * width, index + len(blocks) == end
        data = _masked(content.mask_key, offset, b"".join(blocks))
        data = data[max(0, span.start - offset) : span.stop - offset]
        digest.update(data)
        if lost in blocks or (last and whole and not digest.digest().startswith(content.digest)):
            intact = False
        if intact:
            await receiver.write(data)
        if last:
            receiver.end(intact)

    transfer.count_file(end - first)
    places = content.blocks(first, end)
    for index in range(first, end, transfer.batch_blocks) or [first]:
        reads = [Access(block) for block in islice(places, transfer.batch_blocks)]
        await transfer.add(reads, partial(take, index))


class Verdict:
    """A receiver that keeps nothing but whether the file was intact."""

    intact = False

    async def write(self, data: bytes) -> None:
        pass

    def end(self, intact: bool) -> None:
        self.intact = intact


class RunningHash:
    """Checks the hash of a file that is read in pieces, if they cover it from its start on."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._hash = hashlib.sha256()
        self._hashed_bytes = 0

    def add(self, start: int, data: bytes) -> bool:
        """False once the file is known to be damaged."""
        if start <= self._hashed_bytes < start + len(data):
            self._hash.update(memoryview(data)[self._hashed_bytes - start :])
            self._hashed_bytes = start + len(data)
        unfinished = self._hashed_bytes < self._content.size_bytes
        return unfinished or self._hash.digest().startswith(self._content.digest)
