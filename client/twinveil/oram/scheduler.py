"""When due merges run. Its inputs are debts, level sizes and replies: nothing secret.

Reads go first. A due merge waits for idle time, so that a burst costs one block an access. Under
sustained load it starts just before its partition's slack runs out, and so overlaps with reads
instead of blocking them; partitions reach that point one at a time.
"""

import heapq

from twinveil.oram.schedule import Partition
from twinveil.state.state import State

IDLE_SECONDS = 0.05
IDLE_MERGES = 4  # in flight at once: few, since a new burst shares the link with them


class Scheduler:
    def __init__(self, state: State) -> None:
        self._state = state
        tuning = state.parameters.tuning
        self._due_at = tuning.reads_per_merge
        self._urgent_at = tuning.reads_per_merge + tuning.slack - tuning.slack // 6
        self._due: dict[int, int] = {}  # partition -> the size of its next level
        for partition in state.partitions:
            self.update(partition)

    def update(self, partition: Partition) -> None:
        if partition.debt < self._due_at:
            self._due.pop(partition.index, None)
        elif partition.index not in self._due:
            self._due[partition.index] = partition.next_merge(self._state.parameters)[2].size

    def merged(self, partition: Partition) -> None:
        self._due.pop(partition.index, None)
        self.update(partition)

    def urgent(self, partition: Partition) -> bool:
        return partition.debt >= self._urgent_at

    @property
    def due(self) -> int:
        return len(self._due)

    def best(self, count: int) -> list[Partition]:
        """Every merge frees the same r reads, so the smallest frees most for the least traffic."""
        chosen = heapq.nsmallest(count, self._due, key=lambda index: (self._due[index], index))
        return [self._state.partitions[index] for index in chosen]
