"""Makes a usable state of the rows that a checkpoint holds."""

import numpy as np

from twinveil.oram.randomness import Randomness
from twinveil.state.journal import Journal
from twinveil.state.state import State

_PASS_BLOCKS = 2**26  # their positions take 128 MiB
_COMMIT_BLOCKS = 2**20


async def adopt_rows(journal: Journal, random: Randomness) -> State:
    """Work out the position map, which a checkpoint leaves out, from the slot maps and stash."""
    state = State(journal, random)
    stashed = [(block, partition) for block, (partition, _) in state.stash.places.items()]
    waiting, homes = np.array(stashed, np.int64).reshape(-1, 2).T
    for first in range(0, state.parameters.blocks, _PASS_BLOCKS):
        # Each block's partition plus 1, so that unused blocks take no memory.
        found = np.zeros(min(_PASS_BLOCKS, state.parameters.blocks - first), np.uint16)
        inside = waiting // _PASS_BLOCKS == first // _PASS_BLOCKS
        found[waiting[inside] - first] = homes[inside] + 1
        for partition in state.partitions:
            for slot_map in state.load_maps(partition).by_build.values():
                blocks = slot_map.names[slot_map.live] - first
                found[blocks[(blocks >= 0) & (blocks < len(found))]] = partition.index + 1
        for start in range(0, len(found), _COMMIT_BLOCKS):
            used = start + np.flatnonzero(found[start : start + _COMMIT_BLOCKS])
            state.positions.fill(first + used, found[used].astype(np.int64) - 1)
            await journal.commit()
    return state
