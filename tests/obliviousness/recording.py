"""Plays a workload to a script, and records every frame, every answer and the secrets behind."""

import asyncio
import random
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import pytest

from tests.obliviousness.coupling import Steered, draws_for
from tests.obliviousness.meter import Meter
from tests.obliviousness.setups import TUNING
from tests.obliviousness.transcript import Transcript
from tests.obliviousness.workloads import FILL
from tests.simulation.world import CLIENT, World
from twinveil.oram.planner import Planner
from twinveil.oram.randomness import Randomness
from twinveil_protocol.wire.codec import decode
from twinveil_protocol.wire.messages import Message


class Frame(NamedTuple):
    time: float
    source: str
    target: str
    size: int
    message: Message


class Run:
    """Runs share their delays and arrival times, and if `coupled` their partitions too."""

    def __init__(self, setup, script, name, workload, *, coupled, plant=None):
        self.setup, self.name = setup, name
        self.world = World(0)
        self.frames = []
        self.answers = []  # for each call that returned: its number, its start and its end
        self.reads = []  # secret: each access's block and partition, in arrival order
        self.slot_maps = {}  # secret: each level's names and births
        self._secret = random.Random(f"{name} {coupled}")
        accesses = [*FILL, *(workload(self._secret, i) for i in range(script.accesses))]
        self._accesses, self._calls, self._awaited = iter(accesses), 0, None
        self._draws = self._couple(accesses) if coupled else None
        self.world.network.taps.append(self._tap)
        with pytest.MonkeyPatch.context() as patch:
            self.work = Meter(self.world, patch).work
            self._note_secrets(patch)
            if plant:
                plant(patch)
            self.world.run(self._play(script))

    def _couple(self, accesses):
        public = self.world.stream("partitions")
        partitions = [public.randrange(TUNING.partitions) for _ in accesses]
        return draws_for(accesses, partitions, self._secret)

    def _randomness(self):
        source = self._secret.randbytes
        return Randomness(source) if self._draws is None else Steered(source, self._draws)

    async def _play(self, script):
        await self.setup.create(self.world)
        self.world.randomness = self._randomness
        await self.world.open()
        await self.call(len(FILL))
        await self.world.settle()
        await script.play(self)
        await self.world.settle()
        assert next(self._accesses, None) is None, "the script left accesses unmade"

    def _tap(self, source, target, frame):
        message = decode(frame)
        self.frames.append(Frame(self.world.loop.time(), source, target, len(frame), message))
        if self._awaited and source == CLIENT and isinstance(message, self._awaited[0]):
            self._awaited[1].set()

    def _note_secrets(self, patch):
        plan_read, plan_merge = Planner.plan_read, Planner.plan_merge

        def noting_read(planner, block, where):
            self.reads.append((block, where.partition.index))
            return plan_read(planner, block, where)

        def noting_merge(planner, partition):
            planned = plan_merge(planner, partition)
            slot_map = planner._storage.merge_maps(planned).by_build[partition.build]
            self.slot_maps[partition.index, partition.build] = slot_map.names, slot_map.births
            return planned

        patch.setattr(Planner, "plan_read", noting_read)
        patch.setattr(Planner, "plan_merge", noting_merge)

    def call(self, count):
        """Start a call that makes the workload's next `count` accesses."""
        accesses, loop = list(islice(self._accesses, count)), self.world.loop
        self._calls += 1

        async def caller(engine, number, start):
            await engine.access(accesses)
            self.answers.append((number, start, loop.time()))

        return loop.create_task(caller(self.world.engine, self._calls, loop.time()))

    async def next_order(self, kind):
        """Wait until the client sends one. A leaky client may not, so the wait is bounded."""
        self._awaited = kind, asyncio.Event()
        self.world.loop.call_later(1, self._awaited[1].set)
        await self._awaited[1].wait()

    @cached_property
    def clouds(self):
        return {host.address: host.cloud for host in self.world.hosts}

    def view(self, cloud):
        """Every frame that any of the cloud's agents sends or receives."""
        cloud_of = self.clouds.get
        return [x for x in self.frames if cloud in (cloud_of(x.source), cloud_of(x.target))]

    @cached_property
    def transcript(self):
        return Transcript(self.frames, self.clouds, self.world.engine.state.parameters)
