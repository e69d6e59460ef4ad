"""What is kept of a load until it is finished or abandoned, and how its source is recognised."""

import hmac
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Protocol

import msgpack

from twinveil.oram.storage import Storage
from twinveil_protocol.wire.arrays import Ints

NO_TAGS = bytes(32)


@dataclass
class Load:
    secret: bytes = field(repr=False)
    length: int = 0  # of the source, in bytes
    blocks: int = 0  # n: the source's blocks, and zero blocks to pad them
    build: int = 0  # of every partition's level
    fingerprint: bytes = NO_TAGS  # the XOR of all blocks' tags, from reading the source through
    stored: bytes = NO_TAGS  # the same, of the blocks in the finished levels
    files: bool = False  # the blocks are a file layer's, and its records come with them

    def key(self, purpose: str) -> bytes:
        label = f"twinveil 1 load {purpose}"
        return hmac.digest(self.secret, label.encode(), "sha256")

    def tags(self, names: Sequence[int], blocks: Sequence[bytes]) -> bytes:
        """The XOR of a keyed hash of each block and its id, so that their order does not matter.

        A negative name is a dummy's. It adds nothing, for the same work.
        """
        keyed, total = hmac.new(self.key("tag"), digestmod="sha256"), 0
        for name, block in zip(names, blocks, strict=True):
            tag = keyed.copy()
            tag.update(name.to_bytes(8, signed=True) + block)
            total ^= int.from_bytes(tag.digest()) * (name >= 0)
        return total.to_bytes(len(NO_TAGS))

    def survey(self, blocks: Sequence[bytes], source_bytes: int) -> None:
        """Count the next blocks in, which hold so many bytes of the source and then padding."""
        names = range(self.blocks, self.blocks + len(blocks))
        self.fingerprint = joined(self.fingerprint, self.tags(names, blocks))
        self.blocks += len(blocks)
        self.length += source_bytes

    def encode(self) -> bytes:
        row: bytes = msgpack.packb(astuple(self))
        return row

    @classmethod
    def decode(cls, row: bytes) -> "Load":
        return cls(*msgpack.unpackb(row))


class LoadStorage(Storage, Protocol):
    """What a load needs kept, beyond what accesses do."""

    load: Load | None  # one that is unfinished

    def save_load(self) -> None: ...

    def end_load(self) -> None: ...

    def fill_positions(self, blocks: Ints, partitions: Ints) -> None:
        """Set many at once. Other blocks on the same pages are left in no partition."""


def joined(tags: bytes, more: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(tags, more, strict=True))
