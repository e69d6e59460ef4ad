"""Times a front end against raw accesses in short turns, so that the machine's drift cancels."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest.mock import patch

from bench.workload import drive
from twinveil import Access, AsyncVolume


@dataclass(frozen=True)
class Ratio:
    value: float
    standard_error: float

    def __str__(self) -> str:
        return f"{self.value:.1%} ± {self.standard_error:.1%}"


def ratio(above: Sequence[float], below: Sequence[float]) -> Ratio:
    """Of the sums of two or more pairs of turns, taking the pairs as independent."""
    value, count = sum(above) / sum(below), len(below)
    misses = sum((y - value * x) ** 2 for y, x in zip(above, below, strict=True))
    return Ratio(value, math.sqrt(misses * count / (count - 1)) / sum(below))


@dataclass
class Turns:
    """Seconds for each turn, with the merges that it left due."""

    front_end: list[float] = field(default_factory=list)
    raw: list[float] = field(default_factory=list)

    @property
    def share(self) -> Ratio:
        """Of the raw rate."""
        return ratio(self.raw, self.front_end)


@asynccontextmanager
async def in_turns(volume: AsyncVolume, turn_accesses: int) -> AsyncIterator[Turns]:
    """Hold up the body after each turn's accesses, and make the same ones again directly.

    Repeating them changes no block. All time outside the repeats is charged to the body, including
    what it prepares while its last accesses finish.
    """
    turns, gate, access = Turns(), asyncio.Lock(), volume.access
    made: list[Access] = []
    calls: list[asyncio.Task[list[bytes]]] = []
    started = time.perf_counter()

    async def repeat() -> None:
        nonlocal started
        await asyncio.gather(*calls)
        await volume.settle()
        turns.front_end.append(time.perf_counter() - started)
        turns.raw.append(await drive(volume, iter(made), partial(access, contents="files")))
        started = time.perf_counter()
        made.clear()
        calls.clear()

    async def gated(accesses: Iterable[Access], **options: Any) -> list[bytes]:
        async with gate:
            if len(made) >= turn_accesses:
                await repeat()
            made.extend(batch := list(accesses))
            calls.append(call := asyncio.create_task(access(batch, **options)))
        return await call

    with patch.object(volume, "access", gated):
        yield turns
    await repeat()
