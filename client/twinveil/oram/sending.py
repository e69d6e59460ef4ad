"""The order in which durable plans go out, and how reads are grouped into messages (rule 3).

Both follow from partitions, serial numbers and the holders of levels, which are all public.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from twinveil.oram.pipeline import PendingMerge, PendingRead
from twinveil_protocol.wire.limits import reads_per_message

Placement = Sequence[Sequence[int]]  # for each cloud and partition, the agent that serves it
Ready = tuple[list[PendingRead], list[PendingMerge]]


class Queues:
    """One queue for each partition, for one session. Partitions do not wait for each other.

    Within a partition, plans go out in the order in which they were made. Reads go out together.
    Whatever follows a merge names that merge's level, and so waits until it is verified.
    """

    def __init__(self) -> None:
        self._queues: defaultdict[int, deque[PendingRead | PendingMerge]] = defaultdict(deque)
        self._merging: set[int] = set()

    def add(self, durable: Iterable[PendingRead | PendingMerge]) -> Ready:
        """Returns what may be sent now. A plan whose result is already in is not sent again."""
        ready: Ready = [], []
        for x in durable:
            if not (x.verified if isinstance(x, PendingMerge) else x.fetched is not None):
                self._queues[x.plan.partition].append(x)
                self._release(x.plan.partition, ready)
        return ready

    def merged(self, partition: int) -> Ready:
        """Call once the match of the partition's merge is durable."""
        ready: Ready = [], []
        self._merging.remove(partition)
        self._release(partition, ready)
        return ready

    def _release(self, partition: int, ready: Ready) -> None:
        queue, (reads, merges) = self._queues[partition], ready
        while queue and partition not in self._merging:
            if isinstance(pending := queue.popleft(), PendingRead):
                reads.append(pending)
            else:
                self._merging.add(partition)
                merges.append(pending)


class ReadBatch(NamedTuple):
    """Reads that take one route, and so can share a message."""

    cloud: int  # that answers
    answerer: int  # its agent
    sender: int | None  # the other cloud's agent, if that has a share to add
    reads: list[PendingRead]


def batch_reads(
    reads: Iterable[PendingRead], placement: Placement, slot_bytes: int
) -> list[ReadBatch]:
    """Between two merges a partition has one route, so its reads stay in order."""
    routes: defaultdict[tuple[int, int, int | None], list[PendingRead]] = defaultdict(list)
    for read in reads:
        cloud, shared = read.plan.route()
        sender = placement[1 - cloud][read.plan.partition] if shared else None
        routes[cloud, placement[cloud][read.plan.partition], sender].append(read)
    most = reads_per_message(slot_bytes)
    batches = [
        ReadBatch(*route, group[start : start + most])
        for route, group in routes.items()
        for start in range(0, len(group), most)
    ]
    # Oldest first, not route by route: every answer waits for all that came before it.
    return sorted(batches, key=lambda batch: batch.reads[0].serial)
