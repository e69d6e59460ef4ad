"""What the frames of a run say: which slots were named, and which tweaks and slots were shown."""

from typing import NamedTuple

import numpy as np

from tests.simulation.world import CLIENT
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.arrays import unpack_offsets
from twinveil_protocol.wire.limits import TWEAK_BYTES


class Naming(NamedTuple):
    """One plan's choice of slots in one level."""

    kind: str  # "read" or "keep"
    level: tuple[int, int]  # partition and build
    number: int
    cloud: int
    offsets: list[int]
    peeled: list[int]  # offsets too


class Shown(NamedTuple):
    """A tweak or a slot. Its place is the same when a plan is sent again, and otherwise unique."""

    cloud: int
    place: tuple
    data: bytes


class Transcript:
    def __init__(self, frames, clouds, parameters):
        self.sizes = {}  # by level
        self.reads = set()  # partition and plan number
        self.sendings = []  # each time that a part of a plan was sent: which part, and its content
        self.tweaks = []
        self.slots = []
        self._namings = {}
        self._clouds = clouds
        self._width, self._answer = parameters.slot_bytes, parameters.answer_bytes
        latest, payloads = {}, []
        for _, source, target, _, message in frames:
            if isinstance(message, m.Chunk):
                if (source, target, message.op) in latest:
                    latest[source, target, message.op].extend(message.data)
            elif source == CLIENT and isinstance(message, m.Operation):
                self._order(clouds[target], message)
                # A whole level, or a checkpoint's piece, under a number that was used before.
                latest.pop((CLIENT, target, message.op), None)
                if isinstance(message, m.Copy | m.CopyPiece):
                    latest.pop((target, list(clouds)[message.to], message.op), None)
                for route in self._routes(target, message):
                    latest[*route, message.op] = data = bytearray()
                    payloads.append((*route, message, data))
        for payload in payloads:
            self._payload(*payload)

    @property
    def namings(self):
        """In plan order within each partition, and without the plans that were sent again."""
        return sorted(self._namings.values(), key=lambda x: (x.level[0], x.number, x.level[1]))

    def _routes(self, agent, order):
        """The links on which this order makes slots travel to another party than the client."""
        routes = []
        if isinstance(order, m.Shuffle) or (isinstance(order, m.Expect) and order.source is None):
            routes.append((CLIENT, agent))
        if isinstance(order, m.Shuffle | m.Reads) and order.to is not None:
            routes.append((agent, list(self._clouds)[order.to]))
        return routes

    def _name(self, kind, level, number, cloud, offsets, peel=()):
        naming = Naming(kind, level, number, cloud, offsets, [offsets[place] for place in peel])
        self._namings.setdefault((level, number, cloud), naming)

    def _order(self, cloud, order):
        if isinstance(order, m.Reads):
            for partition, number, builds, offsets, mask in order.reads:
                self.reads.add((partition, number))
                self.sendings.append(((partition, number, cloud), (builds, offsets)))
                if mask is not None:
                    # Unlike the rest of a plan, a mask must be new each time it is sent.
                    place = (partition, number, "mask", len(self.tweaks))
                    self.tweaks.append(Shown(cloud, place, mask))
                for build, offset in zip(builds, unpack_offsets(offsets).tolist(), strict=True):
                    self._name("read", (partition, build), number, cloud, [offset])
        elif isinstance(order, m.Shuffle):
            plan = (order.partition, order.number)
            self.sendings.append((plan, (order.sources, order.peel, order.permutation_key)))
            for index, (build, keep) in enumerate(order.sources):
                peel = () if index else unpack_offsets(order.peel)
                self._name("keep", (order.partition, build), order.number, cloud, ones(keep), peel)
        elif isinstance(order, m.Fetch) and order.keep is not None:
            level = (order.partition, order.build)
            self.sendings.append(((*level, order.number, "keep"), order.keep))
            self._name("keep", level, order.number, cloud, ones(order.keep))
        elif isinstance(order, m.Expect):
            self.sizes[order.partition, order.build] = order.size

    def _payload(self, source, target, order, data):
        data, width = bytes(data), self._width
        if isinstance(order, m.Reads):
            places, width = [(*read[:2], "share", read[4]) for read in order.reads], self._answer
        else:
            plan = (order.partition, order.number, source == CLIENT)
            if isinstance(order, m.Shuffle) and source == CLIENT:
                tweaks, data = data[: order.size * TWEAK_BYTES], data[order.size * TWEAK_BYTES :]
                for index, tweak in enumerate(_cut(tweaks, TWEAK_BYTES)):
                    self.tweaks.append(Shown(self._clouds[target], (*plan, "tweak", index), tweak))
            places = [(*plan, "slot", index) for index in range(len(data) // width)]
        for place, slot in zip(places, _cut(data, width), strict=False):
            self.sendings.append((place, slot))
            for end in {source, target} - {CLIENT}:
                # A read leaves the tail off, and the rest is enough to recognise a slot by.
                self.slots.append(Shown(self._clouds[end], place, slot[: self._answer]))


def ones(bitmap):
    return np.flatnonzero(np.unpackbits(np.frombuffer(bitmap, np.uint8))).tolist()


def _cut(data, width):
    return [data[start : start + width] for start in range(0, len(data) - width + 1, width)]
