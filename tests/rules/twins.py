"""Volumes that differ only in what is secret, for exact comparison.

With one partition nothing public is left to chance, so equal arrivals must give equal views.
"""

from dataclasses import replace

import pytest

from tests.obliviousness.meter import Meter
from tests.simulation.steps import BLOCKS, content
from tests.simulation.world import SMALL, World
from twinveil import Access
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode

WORKLOADS = {
    "dummies": lambda i: Access(None),
    "writes of every block": lambda i: Access(i % BLOCKS, content(i % BLOCKS)),
    "a few blocks, in every way": lambda i: [
        Access(i // 7 % 3, content(i % BLOCKS)),
        Access(i // 7 % 3),
        Access(BLOCKS - 1),
        Access(3 + i // 7 % 3, b"part", 9),
        Access(3 + (i // 7 + 1) % 3, discard=True),
        Access((i // 7 + 1) % 3),
        Access(BLOCKS - 2, discard=True),
    ][i % 7],
}


class Twin:
    """Plays `script(twin)` on a new volume, and records all that is sent and all work done."""

    def __init__(self, name, clouds, script):
        self.name, self.world = name, World(3)
        self.frames, self.answers = [], []
        self.largest_stash = self._accesses = 0
        self.world.network.taps.append(self._tap)
        with pytest.MonkeyPatch.context() as patch:
            self.work = Meter(self.world, patch).work
            self.result = self.world.run(self._play(clouds, script))

    def _tap(self, source, target, frame):
        message = decode(frame)
        levels = [read[:3] for read in message.reads] if isinstance(message, m.Reads) else None
        shape = type(message), len(frame), levels
        self.frames.append((self.world.loop.time(), source, target, *shape))

    async def _play(self, clouds, script):
        await self.world.create(BLOCKS, replace(SMALL, partitions=1), clouds)
        await self.world.open()
        return await script(self)

    async def call(self, count):
        """Make the workload's next `count` accesses."""
        first, self._accesses = self._accesses, self._accesses + count
        accesses = map(WORKLOADS[self.name], range(first, first + count))
        await self.world.engine.access(list(accesses))
        self.answers.append((first, self.world.loop.time()))
        self.largest_stash = max(self.largest_stash, len(self.world.engine.state.stash.places))


def twins(clouds, script):
    return [Twin(name, clouds, script) for name in WORKLOADS]


def check_same(runs, what, observe):
    first, *others = map(observe, runs)
    assert first, f"there is nothing to compare in {what}"
    alike = all(other == first for other in others)
    assert alike, f"the workload shows in {what}"
