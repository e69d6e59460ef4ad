"""Rules 1, 2 and 6, at the extremes: an empty stash and a full one, and every kind of access."""

import asyncio
import hmac
from functools import cache

import pytest

from tests.obliviousness.sameness import WORK, same_work
from tests.rules.twins import check_same, twins
from tests.simulation.steps import checkpoint, orders_of, simulated
from tests.simulation.world import BLOCK, SMALL
from twinveil import Access
from twinveil.oram.crypto.codeword import Codewords
from twinveil.oram.crypto.keys import Keys
from twinveil.oram.faults.padding import padded
from twinveil.oram.parameters import Parameters
from twinveil.state.database import Table
from twinveil_protocol.wire import messages as m


async def _life(twin):
    """Lone calls, bursts, idle time, a crash, a checkpoint and a close."""
    world, cells = twin.world, []
    for count in (1, 1, 1, 1, 30, 1, 1, 2, 1, 3, 1, 1, 1, 1, 1):
        await twin.call(count)
        cells.append(len(world.database.tables[Table.CELLS]))
    await asyncio.sleep(1)
    await asyncio.gather(twin.call(2), twin.call(1), twin.call(8))
    await checkpoint(world.engine)
    await world.open()
    for _ in range(5):
        await twin.call(1)
    await world.engine.close()
    return cells


@cache
def lives(clouds):
    runs = twins(clouds, _life)
    stashes = [run.largest_stash for run in runs]
    assert min(stashes) == 0 and max(stashes) > 2 * SMALL.uploads
    return runs


@pytest.mark.parametrize("clouds", [1, 2])
def test_no_frame_and_no_answer_time_depends_on_the_workload(clouds):
    check_same(lives(clouds), "the frames", lambda run: run.frames)
    check_same(lives(clouds), "the answers' times", lambda run: run.answers)


@pytest.mark.parametrize("clouds", [1, 2])
def test_no_work_and_no_growth_of_the_disk_depends_on_the_workload(clouds):
    same_work(lives(clouds), WORK + ("checksums",) * (clouds == 2))
    check_same(lives(clouds), "the number of cells", lambda run: run.result)


def test_without_the_native_kernels_the_work_is_as_equal_and_as_much(monkeypatch):
    usual = lives(2)
    monkeypatch.setenv("TWINVEIL_KERNELS", "numpy")
    plain = twins(2, _life)
    same_work(plain, ("pads", "checksums"))
    # Not at the same times: work that the kernels do at once goes to a thread without them.
    for kind in ("pads", "checksums"):
        assert sum(plain[0].work[kind].values()) == sum(usual[0].work[kind].values()) > 0


@simulated
async def test_no_merge_runs_before_it_is_due_even_when_idle_or_closing(world):
    await world.create()
    engine, merges = await world.open(), orders_of(world, m.Expect)
    await engine.access([Access(i, b"waits") for i in range(SMALL.reads_per_merge - 1)])
    await asyncio.sleep(60)
    await world.settle()
    await engine.close()
    assert not merges


def test_a_count_past_its_public_bound_shows_only_its_magnitude():
    assert {padded(count, 10) for count in range(81)} == {10, 20, 40, 80}


def test_a_dummy_is_compared_in_constant_time(monkeypatch):
    """Or a cloud could tell from the time of a rejection how far its forgery was right."""
    compared, compare = [], hmac.compare_digest
    parameters = Parameters.choose(32, BLOCK, 1, SMALL)
    codewords = Codewords(Keys(bytes(16), bytes(32)), parameters)
    monkeypatch.setattr(hmac, "compare_digest", lambda *x: compared.append(x) or compare(*x))
    for name in (5, -1):
        assert codewords.open(0, name, b"x" * parameters.answer_bytes) is None
    assert [len(answer) for answer, _ in compared] == [parameters.answer_bytes] * 2
