"""The accesses that experiments make. A block's contents follow from its id, and are checked."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Protocol

from twinveil import Access

BLOCK_BYTES = 4096
PASSPHRASE = "benchmark"
_BATCH = 128
_CALLERS = 18  # together a little more than a volume's window, so that it never runs dry

Send = Callable[[list[Access]], Awaitable[object]]


class Store(Protocol):
    @property
    def block_count(self) -> int: ...

    @property
    def block_size(self) -> int: ...

    async def access(self, accesses: Iterable[Access]) -> list[bytes]: ...

    async def settle(self) -> None: ...


def contents(block: int, size_bytes: int = BLOCK_BYTES) -> bytes:
    return (block + 1).to_bytes(8) * (size_bytes // 8)


async def _checked(store: Store, batch: list[Access]) -> None:
    for access, block in zip(batch, await store.access(batch), strict=True):
        if access.data is None and block != contents(access.block_id or 0, store.block_size):
            raise RuntimeError(f"block {access.block_id} came back wrong")


async def drive(store: Store, accesses: Iterator[Access], send: Send | None = None) -> float:
    """Seconds for the accesses, and for the merges that they leave due.

    Each batch goes to `send`, which by default checks what it reads.
    """
    send = send or partial(_checked, store)

    async def caller() -> None:
        while batch := list(islice(accesses, _BATCH)):
            await send(batch)

    started = time.perf_counter()
    async with asyncio.TaskGroup() as callers:
        for _ in range(_CALLERS):
            callers.create_task(caller())
    await store.settle()
    return time.perf_counter() - started


async def fill(store: Store) -> None:
    size = store.block_size
    await drive(store, (Access(block, contents(block, size)) for block in range(store.block_count)))


async def sustain(store: Store, count: int) -> float:
    """Seconds for uniform accesses, half of them writes."""
    blocks = (random.randrange(store.block_count) for _ in range(count))
    return await drive(
        store,
        (Access(x, contents(x, store.block_size) if i % 2 else None) for i, x in enumerate(blocks)),
    )


async def burst(store: Store, count: int) -> list[float]:
    """Issue single reads all at once. Returns the seconds from then to each answer."""

    async def read() -> float:
        await _checked(store, [Access(random.randrange(store.block_count))])
        return time.perf_counter() - started

    started = time.perf_counter()
    return await asyncio.gather(*(read() for _ in range(count)))
