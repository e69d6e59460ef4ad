"""A malicious agent: a real one, with a hand on its own frames and its own store.

It uses only what its cloud is told, so it cannot know which slots are real.
"""

from tests.simulation.world import CLIENT
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode, encode

_PAYLOADS = {
    (m.Shuffle, False): "level",
    (m.Reads, False): "share",
    (m.Reads, True): "answer",
    (m.Fetch, True): "download",
}


class Liar:
    """At each `event`, `act(liar, message)` gives the messages or raw frames that go instead.

    An event is a kind of message to or from the agent, or the name of a payload that it sends.
    """

    def __init__(self, world, host, event, act):
        self.host = host
        self.begin = None
        self.orders = {}
        self.uploads = {}
        self.lies = 0
        self._network, self._event, self._act = world.network, event, act
        self._originals = {}
        world.network.rewrite = self._rewrite

    def _rewrite(self, source, target, frame):
        if source == self.host.address:
            message = decode(frame)
            event = type(message)
            if event is m.Chunk:
                event = _PAYLOADS[type(self.orders[message.op]), target == CLIENT]
        elif (source, target) == (CLIENT, self.host.address):
            event = type(message := decode(frame))
            self._remember(message)
        else:
            return [frame]
        if event != self._event:
            return [frame]
        frames = [x if isinstance(x, bytes) else encode(x) for x in self._act(self, message)]
        self.lies += frames != [frame]
        return frames

    def _remember(self, order):
        if isinstance(order, m.Begin):
            self.begin = order
        elif isinstance(order, m.Chunk):
            self.uploads[order.op] = order.data
        elif isinstance(order, m.Operation):
            self.orders[order.op] = order

    def change_stored(self, level, change):
        """Store `change(object)` in place of a level, or lose it if that is None."""
        key, objects = self.host.levels().get(level), self.host.bucket.objects
        if key is not None:
            changed = change(self._originals.setdefault(key, objects.pop(key)))
            if changed is not None:
                objects[key] = changed
            self.lies += 1

    def repent(self):
        """Behave from now on, and undo our own damage, so that any that is left is the client's."""
        self._network.rewrite = lambda source, target, frame: [frame]
        self.host.bucket.objects.update(self._originals)
