"""Everything that goes wrong in a run, at moments drawn from its seed."""

import asyncio
from collections import Counter

from tests.simulation import lies, losses
from tests.simulation.world import CLIENT
from twinveil.oram.faults.checks import CHECK_RETRIES


class Faults:
    def __init__(self, world):
        self.world = world
        self.random = world.stream("faults")
        self.injected = Counter()
        self.callers = []
        self.liar = self.random.randrange(2)  # a cloud
        self.may_rot = False  # only if the volume has mirrors throughout
        self._lasting = []
        kinds = [getattr(self, name) for name in sorted(vars(Faults)) if name.startswith("do_")]
        # Each run has its own mix: a rare bug often needs one fault many times, and no other.
        self._kinds = self.random.sample(kinds, self.random.randint(1, len(kinds)))

    async def run(self):
        mean_seconds = self.random.choice([0.05, 0.2, 0.6])
        self._kinds += [self.do_rot] * self.may_rot
        for _ in range(25):
            await asyncio.sleep(self.random.expovariate(1 / mean_seconds))
            fault = self.random.choice(self._kinds)
            if fault() is not False:
                self.injected[fault.__name__.removeprefix("do_")] += 1

    def heal(self):
        self.world.network.rewrite = lambda source, target, frame: [frame]
        for undo in self._lasting:
            undo()
        for party in self._parties():
            party.steps_left = None
        for host in self.world.hosts:
            bucket = host.bucket
            bucket.false_failures = bucket.short_downloads = bucket.corrupt_downloads = 0

    def _parties(self):
        return [self.world.client, *(host.party for host in self.world.hosts if host.party)]

    def _for_a_while(self, undo):
        """Some outages outlast the time-out, so that callers see errors and go on afterwards."""
        self._lasting.append(undo)
        self.world.loop.call_later(self.random.choice([0.05, 0.5, 3, 40]), undo)

    def _set_for_a_while(self, target, flag):
        setattr(target, flag, True)
        self._for_a_while(lambda: setattr(target, flag, False))

    def _bucket(self):
        return self.random.choice(self.world.hosts).bucket

    def _pair(self):
        return tuple(self.random.sample([CLIENT, *(x.address for x in self.world.hosts)], 2))

    def do_client_crash(self):
        self.world.client.steps_left = self.random.randrange(150)

    def do_agent_crash(self):
        self.random.choice(self._parties()[1:]).steps_left = self.random.randrange(100)

    def do_dropped_link(self):
        pair = self._pair()
        self.world.network.reset(lambda end: (end.name, end.other.name) == pair)

    def do_one_way_link(self):
        pair, cut = self._pair(), self.world.network.cut
        cut.add(pair)
        self._for_a_while(lambda: cut.discard(pair))

    def do_delayed_link(self):
        pair, slow = self._pair(), self.world.network.slow
        slow[pair] = self.random.choice([0.3, 2, 25])
        self._for_a_while(lambda: slow.pop(pair, None))

    def do_false_failure(self):
        self._bucket().false_failures += self.random.randint(1, 3)

    def do_throttling(self):
        self._set_for_a_while(self._bucket(), "throttled")

    def do_short_download(self):
        self._bucket().short_downloads += self.random.randint(1, 3)

    def _may_fail_a_check(self):
        """More in a row than the client retries would rightly stop the volume."""
        spent = self.injected["corrupt_download"] + self.injected["lie_beside_an_outage"]
        return spent + self.may_rot < CHECK_RETRIES

    def do_rot(self):
        return self.may_rot and losses.rot(self.world, self.liar, self.random)

    def do_corrupt_download(self):
        if may := self._may_fail_a_check():
            self._bucket().corrupt_downloads += 1
        return may

    def do_lie_beside_an_outage(self):
        if may := self._may_fail_a_check():
            lies.forge_once(self.world, self.liar, self.random)
            for host in lies.hosts_in(self.world, 1 - self.liar):
                host.party.steps_left = self.random.randrange(100)
        return may

    def do_full_agent_disk(self):
        self._set_for_a_while(self._bucket(), "full")

    def do_full_client_disk(self):
        self._set_for_a_while(self.world.database, "full")

    def do_cancellation(self):
        return bool(self.callers) and self.random.choice(self.callers).cancel()
