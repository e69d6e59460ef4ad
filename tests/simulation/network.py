"""Connections in memory: ordered like TCP, with delays, resets and one-way outages."""

import asyncio
from collections import deque

from tests.simulation.loop import outside
from twinveil_protocol.crypto.identity import fingerprint
from twinveil_protocol.support.concurrency import Signal
from twinveil_protocol.wire.channel import LinkError


class End:
    def __init__(self, network, name, party):
        self.network, self.name, self.party = network, name, party
        self.other = None
        self.closed = False
        self.lost = False  # what this end sends no longer arrives, and nobody is told
        self._inbox = deque()
        self._wire = deque()
        self._last_arrival = 0.0
        self._changed = Signal()

    async def send(self, frame):
        if self.closed:
            raise LinkError("the connection was lost")
        for sent in self.network.rewrite(self.name, self.other.name, frame):
            self.transmit(sent)

    def transmit(self, frame):
        """Put a frame on the wire. None stands for the end of the stream."""
        network, loop = self.network, asyncio.get_running_loop()
        if frame is not None:
            for tap in network.taps:
                tap(self.name, self.other.name, frame)
        self.lost |= (self.name, self.other.name) in network.cut
        if not self.lost:
            delay = network.delay(self.name, self.other.name, frame)
            delay += network.slow.get((self.name, self.other.name), 0)
            self._last_arrival = max(self._last_arrival, loop.time() + delay)
            self._wire.append(frame)
            outside(loop.call_at, self._last_arrival, self._arrive)

    def _arrive(self):
        frame = self._wire.popleft()
        if not self.other.closed:
            self.other._inbox.append(frame)
            self.other._changed.notify()

    async def receive(self):
        await self._changed.until(lambda: self._inbox or self.closed)
        if self.closed or self._inbox[0] is None:
            raise LinkError("the connection was closed")
        return self._inbox.popleft()

    async def close(self):
        self.hang_up()

    def hang_up(self):
        if not self.closed:
            self.closed = True
            self.transmit(None)
            self._changed.notify()
            self.network.ends.remove(self)


class Network:
    """Tests replace `delay` and `rewrite`, and add to `taps`. Each takes (from, to, frame)."""

    def __init__(self, random):
        self.listeners = {}  # address -> (party, certificate, serve)
        self.ends = []
        self.cut = set()  # (from, to) pairs whose frames vanish
        self.slow = {}  # (from, to) -> extra seconds
        self.taps = []
        self.delay = lambda source, target, frame: random.uniform(0.001, 0.02)
        self.rewrite = lambda source, target, frame: [frame]

    def dialer(self, party, certificate):
        """Stands in for TLS too: each side learns the certificate that the other really holds."""

        async def dial(address, pinned):
            await asyncio.sleep(self.delay(party.name, address, None))
            if {(party.name, address), (address, party.name)} & self.cut:
                await asyncio.sleep(15)
                raise LinkError("connecting timed out")
            server, held, serve = self.listeners.get(address, (None, None, None))
            if (
                party.dead
                or server is None
                or server.dead
                or pinned not in (held, fingerprint(held))
            ):
                raise LinkError("cannot connect")
            near, far = End(self, party.name, party), End(self, address, server)
            near.other, far.other = far, near
            self.ends += [near, far]
            server.spawn(serve(far, certificate))
            return near

        party.on_death.append(lambda: self.reset(lambda end: end.party is party))
        return dial

    def reset(self, which):
        for end in [end for end in self.ends if which(end)]:
            end.hang_up()
