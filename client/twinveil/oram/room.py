"""The most that a volume keeps in one store. Every input is public, and so is the result.

Levels grow with the number of accesses, of whatever kind, until they have their full sizes. The
bound is for that state, since a volume that is only read reaches it too.
"""

import math

from twinveil.oram.faults.padding import records_floor_bytes
from twinveil.oram.parameters import Parameters

_STATE_BYTES = 8  # for each slot: its part of a slot map and of the position map, generously
_FILE_BYTES = 4096 + 64  # a level's header, and the unused part of its last block on the disk


def level_sizes(parameters: Parameters) -> list[int]:
    """In slots, for each span. A partition has its top, and at most one of each of the others."""
    sizes, inputs = [], parameters.tuning.uploads
    for k in range(parameters.height):
        sizes.append(parameters.level_size(inputs, 1 << k))
        inputs += min(parameters.capacity, inputs)
    return [*sizes, parameters.largest_level]


def _about_half(count: int) -> int:
    """Half, and four standard deviations: the most heads in so many tosses, but for long odds."""
    return min(count, math.ceil(count / 2 + 2 * math.sqrt(count)))


def levels_bytes(parameters: Parameters, partitions: int, mirrored: bool) -> int:
    """What one cloud has of so many partitions at one moment, apart from merges under way."""
    *lower, top = (size * parameters.slot_bytes + _FILE_BYTES for size in level_sizes(parameters))
    if parameters.clouds == 2 and not mirrored:  # each level is in one cloud or the other
        return _about_half(partitions) * (top + sum(lower))
    # A lower level exists for half of the time. Partitions start out of step with each other, but
    # are in step for the levels that growth adds.
    spread, in_step = lower[: parameters.first_height], lower[parameters.first_height :]
    return partitions * (top + sum(in_step)) + _about_half(partitions) * sum(spread)


def _merging_bytes(parameters: Parameters) -> int:
    """Sources stay until every earlier read is answered, so a window's merges may all be there."""
    *lower, top = level_sizes(parameters)
    per_merge = sum(size / (2 << k) for k, size in enumerate(lower)) + top / (1 << len(lower))
    merges = parameters.window / parameters.tuning.reads_per_merge
    return math.ceil((merges * per_merge + 2 * top) * parameters.slot_bytes)


def _base_bytes(parameters: Parameters) -> int:
    """A checkpoint's largest base, with records that stay within their floor."""
    return (
        parameters.stash_reserve * parameters.block_bytes
        + parameters.partitions * sum(level_sizes(parameters)) * _STATE_BYTES
        + records_floor_bytes(parameters, parameters.blocks)
    )


def room_bytes(parameters: Parameters, partitions: int, mirrored: bool, automatic: bool) -> int:
    """For a store that has so many of the partitions. `automatic` says how checkpoints are taken.

    Beside the levels in use are those that the explicit checkpoint pins. Automatic checkpoints add
    two more sets: the newest one's, and that of the one which is on its way to replace it.
    A chain's pieces come to three bases at most before it is compacted, which takes one more.
    """
    levels, merging = levels_bytes(parameters, partitions, mirrored), _merging_bytes(parameters)
    if automatic:
        return 4 * levels + merging + (3 + 3 + 1) * _base_bytes(parameters)
    return 2 * levels + merging + (3 + 1) * _base_bytes(parameters)
