"""Plans, which say how an access or a merge is carried out.

A plan holds every choice. It is made once, and resent unchanged until it is done (rule 4).
A plan's encoded size depends only on the shapes of its levels.
"""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack
import numpy as np

from twinveil.access import Access as Access
from twinveil.oram.slot_map import PartitionMaps

NONCE_BYTES = 16

_READ = struct.Struct("<BIQii?12s")
_SLOT = struct.Struct("<IIBBiIq")
_READ_KIND, _MERGE_KIND = 0, 1

DUMMY = Access(None)


class Slot(NamedTuple):
    """A slot to read, and all that is needed to take its pads off."""

    build: int
    offset: int
    holder: int
    depth: int
    name: int
    birth: int
    salt: int


@dataclass(slots=True)
class ReadPlan:
    partition: int
    number: int  # counts the partition's plans, reads and merges alike
    block: int  # NO_BLOCK for a dummy access
    target: int  # the block's next partition, or NOWHERE
    found: bool  # one of the slots is the block's own
    mask: bytes  # the one choice that is made anew each time the read is sent
    slots: list[Slot]

    def route(self) -> tuple[int, bool]:
        """The cloud that answers, and whether the other holds a level too.

        If so, it sends the first its *share*: the XOR of its slots, under a pad called the mask.
        """
        holders = {slot.holder for slot in self.slots}
        return (self.partition % 2, True) if len(holders) == 2 else (max(holders, default=0), False)

    def encode(self) -> bytes:
        head = (self.partition, self.number, self.block, self.target, self.found, self.mask)
        return _READ.pack(_READ_KIND, *head) + b"".join([_SLOT.pack(*s) for s in self.slots])


@dataclass(slots=True)
class MergePlan:
    partition: int
    number: int
    build: int
    source_cloud: int
    sources: tuple[tuple[int, bytes], ...]  # builds, each with its keep bitmap
    peel: bytes  # places in the line-up
    cell_list: bytes  # the stash cell of each upload; they stay allocated until the commit
    nonces: bytes
    permutation_key: bytes
    attempt: int = 0  # rises when the holder's hash is wrong, so that it takes the level again
    # Of the sources and the new level. They are not encoded, since the ledger can give them again.
    maps: PartitionMaps | None = field(default=None, compare=False, repr=False)

    @property
    def cells(self) -> list[int]:
        cells: list[int] = np.frombuffer(self.cell_list, "<u4").tolist()
        return cells

    def encode(self) -> bytes:
        fields: bytes = msgpack.packb([getattr(self, name) for name in self.__slots__[:-1]])
        return bytes([_MERGE_KIND]) + fields


def decode_plan(data: bytes) -> ReadPlan | MergePlan:
    if data[0] == _MERGE_KIND:
        return MergePlan(*msgpack.unpackb(data[1:], use_list=False))
    _, partition, number, block, target, found, mask = _READ.unpack_from(data)
    slots = [Slot(*slot) for slot in _SLOT.iter_unpack(data[_READ.size :])]
    return ReadPlan(partition, number, block, target, found, mask, slots)
