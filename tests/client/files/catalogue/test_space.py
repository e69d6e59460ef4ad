"""No block is ever free twice, or free while something needs it."""

import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from fsspec.caching import caches

from tests.client.files.helpers import noise
from tests.client.files.memory import WIDTH, MemoryVolume, assert_fs_tiled
from twinveil import AgentUnreachableError
from twinveil.files.catalogue.entries import untagged
from twinveil.files.catalogue.free_list import FreeList, SpaceError
from twinveil.files.catalogue.space import Reservation, Space
from twinveil.files.catalogue.suspects import overlapping
from twinveil_protocol.support.workers import in_thread

LAZY_CACHES = sorted(caches.keys() - {None, "all", "parts"})  # those fetch when they are read


def content(number, *extents):
    size_bytes = WIDTH * sum(count for _, count in extents)
    return untagged(size_bytes, (number << 32).to_bytes(16), b"", extents)


def blocks_in(extents):
    return {block for first, count in extents for block in range(first, first + count)}


def test_a_hold_releases_once_and_cannot_be_taken_on_freed_blocks():
    space = Space(MemoryVolume(10), [stored := content(1, (2, 3))])
    first, second = space.holding(stored), space.holding(stored)
    first.release()
    first.release()
    assert space.free_blocks == 7
    second.release()
    second.release()
    with pytest.raises(SpaceError):
        space.holding(stored)
    assert list(space.free) == [(0, 10)]


@pytest.mark.parametrize("sealed", [False, True])
def test_a_reservation_releases_once_and_then_takes_no_more(sealed):
    blocks = Reservation(space := Space(MemoryVolume(10), []))
    assert blocks.take(4, 4) == [0, 1, 2, 3]
    if sealed:
        blocks.seal(content(1, (0, 3))).release()
    blocks.release()
    Reservation(space).take(4, 4)
    blocks.release()
    with pytest.raises(SpaceError):
        blocks.take(1, 1)
    assert list(space.free) == [(4, 6)]


def test_the_free_list_refuses_every_overlap_and_nothing_else():
    for first in range(12):
        for count in range(1, 13 - first):
            (free := FreeList()).give_back(3, 2)
            free.give_back(8, 1)
            given = blocks_in([(first, count)])
            if given & {3, 4, 8}:
                with pytest.raises(SpaceError):
                    free.give_back(first, count)
                given = set()
            else:
                free.give_back(first, count)
            assert blocks_in(free) == given | {3, 4, 8}
            assert free.blocks == len(given) + 3
            assert not {sum(run) for run in free} & {start for start, _ in free}


def test_overlapping_contents_free_a_block_with_its_last_claim():
    for seed in range(200):
        choose = random.Random(seed).randrange
        stored = [
            content(n, *((choose(50), 1 + choose(10)) for _ in range(choose(4)))) for n in range(6)
        ]
        space = Space(MemoryVolume(60), stored)
        for one in stored:
            rest = {block for other in stored if other is not one for block in other.blocks()}
            own = set(one.blocks())
            overlaps = bool(own & rest) or len(own) < one.block_count
            assert (one.mask_key in overlapping(stored, space.shared)) == overlaps
        while stored:
            space.holding(stored.pop(choose(len(stored)))).release()
            used = {block for x in stored for block in x.blocks()}
            assert blocks_in(space.free) == set(range(60)) - used


def test_the_work_for_a_block_does_not_grow_with_the_number_of_holes():
    def events_for_each_hole(holes):
        space = Space(MemoryVolume(2 * holes), [content(n, (2 * n, 1)) for n in range(holes)])
        events, tracer = 0, sys.gettrace()

        def count(*_):
            nonlocal events
            events += 1
            return count

        sys.settrace(count)
        try:
            blocks = Reservation(space)
            for _ in range(holes):
                space.require(1)
                blocks.take(1, holes)
            blocks.release()
        finally:
            sys.settrace(tracer)
        return events / holes

    assert events_for_each_hole(4000) < 1.5 * events_for_each_hole(100)


def pausing(memory):
    """The next access waits until `go` is set. `paused` says that it has come."""
    paused, go, usual = threading.Event(), threading.Event(), memory.before_access

    async def pause():
        memory.before_access = usual
        paused.set()
        await in_thread(go.wait)

    memory.before_access = pause
    return paused, go


@pytest.mark.parametrize("cache", LAZY_CACHES)
def test_closing_a_removed_file_during_a_read_frees_it_once(quick_fs, memory, cache):
    quick_fs.pipe("a", data := noise(40 * WIDTH))
    file = quick_fs.open("a", cache_type=cache, block_size=4 * WIDTH)
    fetch = file.cache.fetcher
    quick_fs.rm("a")
    paused, go = pausing(memory)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(file.read)
        assert paused.wait(60)
        closing = [pool.submit(file.close) for _ in range(2)]
        quick_fs.pipe("b", noise(560 * WIDTH, 1))
        go.set()
        assert reading.result() == data
        assert [x.result() for x in closing] == [None, None]
    with pytest.raises(ValueError, match="closed"):
        fetch(0, 10)
    assert_fs_tiled(quick_fs)


def test_discarding_a_file_during_a_write_frees_it_once(quick_fs, memory):
    file = quick_fs.open("a", "wb", block_size=1)
    paused, go = pausing(memory)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(file.write, noise(300 * WIDTH))
        assert paused.wait(60)
        discarding = pool.submit(file.discard)
        quick_fs.pipe("b", data := noise(300 * WIDTH, 1))
        go.set()
        writing.result(), discarding.result()
    assert quick_fs.cat("*") == {"/b": data}
    assert_fs_tiled(quick_fs)


@pytest.mark.parametrize("cache", LAZY_CACHES)
def test_a_read_that_failed_can_be_tried_again(quick_fs, memory, cache):
    async def fail():
        raise AgentUnreachableError

    quick_fs.pipe("a", data := noise(9 * WIDTH))
    with quick_fs.open("a", cache_type=cache, block_size=WIDTH) as file:
        usual, memory.before_access = memory.before_access, fail
        with pytest.raises(AgentUnreachableError):
            file.read(3 * WIDTH)
        memory.before_access = usual
        assert file.read() == data
