import random
from dataclasses import replace

import pytest

from twinveil.oram.parameters import Parameters, Tuning
from twinveil.oram.schedule import Partition


def test_the_first_merges_of_a_partition_of_height_two():
    parameters = Parameters.choose(128, 4096, 2, Tuning(partitions=1))
    partition, seen = Partition.new(parameters, 0), []
    for _ in range(9):
        partition.debt = 30
        sources, level = partition.advance(parameters)
        seen.append((level.holder, [source.build for source in sources]))
    assert [holder for holder, _ in seen] == [1, 0, 0, 1, 0, 1, 1, 0, 1]
    assert [sources for _, sources in seen] == [[], [1], [], [2, 3], [], [5], [], [4, 6, 7], []]


def test_default_parameters():
    parameters = Parameters.choose(2**16, 4096, 2, Tuning())
    assert (parameters.partitions, parameters.capacity, parameters.height) == (64, 1088, 5)
    assert parameters.largest_level == 2112


def test_a_merge_before_it_is_due_is_refused():
    parameters = Parameters.choose(128, 4096, 2, Tuning())
    with pytest.raises(RuntimeError, match="before it was due"):
        Partition.new(parameters, 0).advance(parameters)


@pytest.mark.parametrize("seed", range(40))
def test_levels_change_cloud_and_never_starve_even_through_growth(seed):
    draw = random.Random(seed)
    uploads = draw.randint(2, 9)
    tuning = Tuning(
        uploads=uploads,
        reads_per_merge=draw.randint(1, uploads - 1),
        slack=draw.randint(0, 9),
        partitions=draw.randint(1, 5),
    )
    parameters = Parameters.choose(draw.randint(1, 200), 1024, 2, tuning)
    partition, unread = Partition.new(parameters, draw.randrange(parameters.partitions)), {}
    for step in range(20_000):
        if step in (500, 900):
            parameters = replace(parameters, blocks=parameters.blocks * draw.randint(1, 4))
        late = partition.debt == tuning.reads_per_merge + tuning.slack
        if late or (partition.debt >= tuning.reads_per_merge and draw.random() < 0.2):
            sources, level = partition.advance(parameters)
            partition.closing.clear()
            assert all(source.holder != level.holder for source in sources)
            assert all(unread.pop(source.build) >= source.cap for source in sources)
            assert level.size <= parameters.largest_level
            unread[level.build] = level.size
        else:
            partition.debt += 1
            unread = {build: count - 1 for build, count in unread.items()}
    assert len(partition.levels) <= parameters.height + 1
    assert partition.schedule.height == parameters.height
