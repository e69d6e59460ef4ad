"""One padded batch: from accesses to each shard's requests, and from its replies to the answers.

A request is a row number, a mask with one bit for each byte of a block, and a block's worth of
bytes. The shard replaces the bytes that the mask selects, and replies with the block as it was. A
read has an empty mask, and a dummy has no row either.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twinveil.cluster.balancing.layout import Layout
from twinveil.cluster.balancing.padding import padded_size
from twinveil.oram.plans import Access
from twinveil_protocol.wire.arrays import Buffer

NO_ROW = -1


def request_type(block_bytes: int) -> np.dtype[np.void]:
    mask_bytes = -(-block_bytes // 8)
    return np.dtype([("row", "<i4"), ("mask", "u1", mask_bytes), ("data", "u1", block_bytes)])


def reply_type(block_bytes: int) -> np.dtype[np.void]:
    """`position` is how many accesses the shard had planned when it applied this one."""
    return np.dtype([("position", "<i8"), ("block", "u1", block_bytes)])


def carry_out(request: np.void, block: bytes) -> bytes:
    """The block after a request. The work is the same whatever its mask."""
    old = np.frombuffer(block, np.uint8)
    selected = np.unpackbits(request["mask"], count=len(old), bitorder="little")
    return bytes((old ^ (old ^ request["data"]) * selected).tobytes())


@dataclass(slots=True)
class _Combined:
    """All of a batch's accesses to one block."""

    row: int
    data: bytearray
    mask: int = 0
    block: bytes = b""  # from the reply, and then after each access in turn

    def add(self, access: Access) -> None:
        data = access.data or b""
        self.data[access.offset : access.offset + len(data)] = data
        self.mask |= ((1 << len(data)) - 1) << access.offset

    def parts(self) -> tuple[Buffer, ...]:
        mask = self.mask.to_bytes(-(-len(self.data) // 8), "little")
        return self.row.to_bytes(4, "little", signed=True), mask, self.data


class Batch:
    """Send `requests(round, shard)` for every round and shard, `take` each reply, then `answers`.

    There is one round, unless a shard overflows.
    """

    def __init__(self, layout: Layout, accesses: Sequence[Access]) -> None:
        self._block_bytes = block_bytes = layout.block_bytes
        self._zeros = zeros = bytes(block_bytes)
        # A shard forgets a block when the discard is planned, which a crash would show too early.
        self._accesses = [Access(x.block_id, zeros) if x.discard else x for x in accesses]
        self.size = padded_size(len(accesses), layout.shards)
        blocks = np.array([access.block_id or 0 for access in accesses], np.int64)
        by_shard: list[dict[int, _Combined]] = [{} for _ in range(layout.shards)]
        unsent: dict[int, _Combined] = {}  # the caller's own dummies
        self._combined: list[_Combined] = []  # for each access
        for access, shard in zip(self._accesses, layout.shards_of(blocks).tolist(), strict=True):
            row = (access.block_id or 0) // layout.shards
            home = unsent if access.block_id is None else by_shard[shard]
            combined = home.setdefault(row, _Combined(row, bytearray(zeros), block=zeros))
            combined.add(access)
            self._combined.append(combined)
        self.rounds = max(1, -(-max(map(len, by_shard)) // self.size))
        dummy = _Combined(NO_ROW, bytearray(zeros))
        self._requests = [
            [*real.values(), *[dummy] * (self.rounds * self.size - len(real))] for real in by_shard
        ]

    def _part(self, round: int, shard: int) -> list[_Combined]:
        return self._requests[shard][round * self.size : (round + 1) * self.size]

    def requests(self, round: int, shard: int) -> bytes:
        return b"".join([x for combined in self._part(round, shard) for x in combined.parts()])

    def take(self, round: int, shard: int, replies: Buffer) -> None:
        blocks = np.frombuffer(replies, reply_type(self._block_bytes))["block"]
        for combined, block in zip(self._part(round, shard), blocks, strict=True):
            combined.block = block.tobytes()

    def answers(self) -> list[bytes]:
        """Each block as it was before its access, in arrival order."""
        answers = []
        for access, combined in zip(self._accesses, self._combined, strict=True):
            answers.append(combined.block)
            combined.block = access.apply(combined.block)
        return answers
