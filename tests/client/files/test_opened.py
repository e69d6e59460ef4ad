"""Open files on a volume in memory: their bytes, their buffers, and what a crash would leave."""

import asyncio
import contextlib
import functools
import random

import pytest

from tests.client.files.helpers import noise
from tests.client.files.memory import WIDTH, MemoryVolume, as_released, assert_tiled
from twinveil import AgentUnreachableError, IntegrityError, VolumeFullError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.opened import fetching
from twinveil.files.opened.fetching import ReadAhead
from twinveil.files.opened.posix import PosixTree
from twinveil.files.streaming import IncomingFile, get_span
from twinveil.frontends.mount.hiding import Caller
from twinveil.frontends.mount.operations import Operations

A, B, STEP = (b"a",), (b"b",), 4


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    monkeypatch.setattr(fetching, "_LEAST_STEP_BYTES", STEP * WIDTH)
    monkeypatch.setattr(fetching, "_LEAST_STREAK_BYTES", 2 * WIDTH)


def in_loop(test):
    return functools.wraps(test)(lambda *x, **y: asyncio.run(test(*x, **y)))


def tree_on(volume, pad_to_bytes=0):
    return PosixTree(Catalogue(volume, volume.records), pad_to_bytes)


async def holding(files, blocks=2000):
    catalogue = Catalogue(volume := MemoryVolume(blocks), {})
    for path, data in files.items():
        await (file := IncomingFile(catalogue, path, 0)).write(data)
        await file.finish()
        await file.commit()
        await file.close()
    volume.accesses = 0
    return volume


async def after_a_crash(volume, path):
    (copy := MemoryVolume(volume.block_count)).blocks = volume.blocks
    file = (catalogue := Catalogue(copy, volume.records)).tree.file(path)
    return await get_span(catalogue, path, file, range(file.content.size_bytes), 0)


async def unreachable():
    raise AgentUnreachableError


@pytest.mark.parametrize("seed", range(6))
@in_loop
async def test_random_changes_with_outages_and_a_crash_at_every_step(seed):
    async def delay_or_fail():
        for _ in range(choose.choice([0, 3, 40])):  # so transfers end in any order
            await asyncio.sleep(0)
        if choose.random() < 0.2:
            await unreachable()

    choose, model = random.Random(seed), bytearray(flushed := noise(50 * WIDTH + 3))
    volume, failures = await holding({A: flushed, B: flushed}), 0
    if seed % 2:
        volume.records = as_released(volume.records)
    tree, usual = tree_on(volume), volume.before_access
    file, ahead = tree.open(A), ReadAhead(tree.buffers)
    volume.before_access = delay_or_fail
    for step in range(300):
        start = choose.randrange(choose.choice([3, 40, 90])) * WIDTH + choose.choice([0, 0, 1, 777])
        size, dice = choose.choice([1, WIDTH - 1, WIDTH, 3 * WIDTH + 5]), choose.random()
        try:
            if dice < 0.6:
                await tree.write(file, start, data := noise(size, step))
                model[:] = model[:start].ljust(start, b"\0") + data + model[start + size :]
            elif dice < 0.65:
                await tree.truncate(file, start)
                model[:] = model[:start].ljust(start, b"\0")
            elif dice < 0.7:
                await file.flush()
                flushed = bytes(model)
            else:
                assert await file.copy.read(start, 9 * size, ahead) == model[start:][: 9 * size]
        except AgentUnreachableError:
            failures += 1
        assert (file.copy.size_bytes, await after_a_crash(volume, A)) == (len(model), flushed)
    volume.before_access = usual
    with contextlib.suppress(AgentUnreachableError):  # of a transfer that was under way
        await file.flush()
    await tree.release(file)
    await tree.close()
    assert (await after_a_crash(volume, A), tree.buffers.dirty_blocks) == (model, 0)
    assert failures and await after_a_crash(volume, B) == noise(50 * WIDTH + 3)
    assert_tiled(tree.catalogue)


@in_loop
async def test_dirty_data_is_bounded_over_all_files_and_outlasts_an_outage():
    volume = await holding(dict.fromkeys(paths := [(b"%d" % n,) for n in range(40)], b""))
    tree, usual, written = tree_on(volume), volume.before_access, []
    volume.before_access = unreachable
    with pytest.raises(AgentUnreachableError):
        for path in paths:
            await tree.write(file := tree.open(path), 0, noise(2 * WIDTH))
            written.append(path)
            with pytest.raises(AgentUnreachableError):
                await tree.release(file)
    assert len(written) == 16 * STEP // 2
    volume.before_access = usual
    await tree.flush_released()
    assert [await after_a_crash(volume, x) for x in written] == [noise(2 * WIDTH)] * len(written)


@in_loop
async def test_a_nearly_full_volume_can_be_overwritten_and_a_full_one_cut():
    tree = tree_on(volume := await holding({A: noise(95 * WIDTH)}, 100))
    file, data = tree.open(A), noise(100 * WIDTH, 1)
    for start in range(0, len(data), WIDTH):
        await tree.write(file, start, data[start : start + WIDTH])
    with pytest.raises(VolumeFullError):
        await tree.write(file, len(data), b"x")
    assert await after_a_crash(volume, A) == data
    await tree.truncate(file, 50 * WIDTH + 1)
    await tree.release(file)
    assert await after_a_crash(volume, A) == data[: 50 * WIDTH + 1]
    assert tree.catalogue.space.free_blocks == 49


@in_loop
async def test_what_reads_cost():
    async def cost(starts):
        before, ahead = volume.accesses, ReadAhead(tree.buffers)
        for start in starts:
            assert (
                await file.copy.read(start * WIDTH, WIDTH, ahead) == data[start * WIDTH :][:WIDTH]
            )
        for _ in range(20):
            await asyncio.sleep(0)
        return volume.accesses - before

    tree = tree_on(volume := await holding({A: (data := noise(1000 * WIDTH))}))
    file = tree.open(A)
    assert await cost([900, 950, 800]) == 3
    assert await cost([900, 950, 800]) == 0
    assert 200 + 8 * STEP <= await cost(range(200)) <= 200 + 9 * STEP
    assert await cost([900]) == 1  # the cache is bounded
    file = (tree := tree_on(volume, 16 * WIDTH)).open(A)
    assert await cost([5]) == 16


@in_loop
async def test_damage_fails_only_the_reads_that_need_the_block():
    tree = tree_on(volume := await holding({A: (data := noise(20 * WIDTH))}))
    volume.blocks[10] = volume.blocks[11]
    file, ahead = tree.open(A), ReadAhead(tree.buffers)
    for index in range(20):
        with pytest.raises(IntegrityError) if index == 10 else contextlib.nullcontext():
            assert await file.copy.read(index * WIDTH, 1, ahead) == data[index * WIDTH :][:1]


@in_loop
async def test_new_times_and_names_never_come_before_the_data():
    tree = tree_on(volume := await holding({A: b"old", B: b"old"}))
    await tree.write(tree.open(A), 0, b"new")
    await tree.set(A, mtime_ns=7)
    assert tree_on(volume).find(A).mtime_ns != 7
    await tree.rename(A, B)
    assert (tree_on(volume).find(B).mtime_ns, await after_a_crash(volume, B)) == (7, b"new")


@pytest.mark.parametrize("replacing", [True, False])
@in_loop
async def test_replacing_or_removing_an_open_file_is_one_commit(replacing):
    """The calls are those that libfuse makes."""
    volume, hidden = await holding({A: b"new", B: b"old"}), (b".fuse_hidden0000000200000001",)
    operations = Operations(tree := tree_on(volume), pytest.fail)
    call, commits = functools.partial(operations.call, Caller(1, 1, 1)), volume.commits
    handle = await call("open", B, 0)
    with pytest.raises(FileNotFoundError):
        await call("getattr", hidden)
    await call("rename", B, hidden, 0)
    other = asyncio.create_task(operations.call(Caller(2, 2, 2), "getattr", B))
    await asyncio.sleep(0)
    if replacing:
        await call("rename", A, B, 0)
    assert await call("read", handle, 0, 9) == b"old"
    await asyncio.wait([other])
    assert isinstance(other.exception(), FileNotFoundError) != replacing
    assert (await call("getattr", hidden))["st_nlink"] == 0
    [(name, _)] = tree.catalogue.tree.children(tree.folder(()))
    assert ((name,), volume.commits) == (B if replacing else A, commits + 1)
    assert await after_a_crash(volume, (name,)) == b"new"
    await call("release", handle)
    assert_tiled(tree.catalogue)
