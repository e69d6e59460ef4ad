"""The bound on which the padding of deltas rests."""

import random
from itertools import accumulate, combinations

import pytest

from twinveil.oram.rate.catalogue import Allowance, changes_bytes

BURST = 10_000


@pytest.mark.parametrize("seed", range(5))
def test_no_run_of_accesses_has_more_changes_than_its_delta_is_padded_to(seed):
    draw, allowance, taken = random.Random(seed), Allowance(BURST, 0, 0), []
    for tick in range(200):
        allowance.refill(2)
        wanted = [draw.randrange(BURST) for _ in range(3 * (tick // 40 % 2))]
        taken.append(sum(size for size in wanted if allowance.take(size)))
    sums = list(enumerate(accumulate(taken, initial=0)))
    assert sums[-1][1] > 5 * BURST
    for (first, before), (last, after) in combinations(sums, 2):
        assert after - before <= changes_bytes(BURST, 2 * (last - first))


def test_changes_that_a_crash_left_in_the_log_count():
    allowance = Allowance(BURST, BURST, 1)
    assert not allowance.take(513) and allowance.take(512)
