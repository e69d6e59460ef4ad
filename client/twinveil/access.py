"""What callers ask for. It stands apart so that a user of the service need not load numpy."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Access:
    """One oblivious access. To the clouds, all of these look the same:

    - `Access(7)` reads block 7.
    - `Access(7, data, offset)` writes `data` at `offset` within it.
    - `Access(7, discard=True)` forgets it, so that it reads as zeros.
    - `Access(None)` is a dummy, which touches no block.

    Attributes:
        block_id: The block, or None for a dummy.
        data: What to write, or None.
        offset: Where in the block `data` starts, in bytes.
        discard: Whether to forget the block.
    """

    block_id: int | None
    data: bytes | None = field(default=None, repr=False)
    offset: int = 0
    discard: bool = False

    @property
    def changes(self) -> bool:
        """Whether it writes or discards."""
        return self.data is not None or self.discard

    def apply(self, block: bytes) -> bytes:
        """The block with this access's data written into it."""
        data = self.data or b""
        return b"".join((block[: self.offset], data, block[self.offset + len(data) :]))
