"""Several members on one event loop, with a volume in memory, so that their steps can be placed."""

import asyncio
import contextlib
import random

import pytest

from tests.client.files.helpers import noise
from tests.client.files.memory import WIDTH
from twinveil import Access, LocalStateError, VolumeClosedError, VolumeFullError
from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.branch import Branch
from twinveil.files.streaming import get_span, put_stream
from twinveil.service import map_changes
from twinveil.service.host import member
from twinveil.service.host.turns import Turns
from twinveil.service.user.membership import Membership
from twinveil.service.user.visit import Terms
from twinveil_protocol.support.concurrency import Signal

A, B = (b"a",), (b"b",)


@pytest.fixture
def with_two(memory):
    async def session(scenario):
        terms = Terms(memory.path, "passphrase", 60)
        async with Membership(terms) as one, Membership(terms) as other:
            await scenario(await one.latest(), await other.latest())

    return lambda scenario: asyncio.run(session(scenario))


async def put(catalogue, path, data):
    pieces = [b"", data]
    await put_stream(catalogue, path, lambda: asyncio.sleep(0, pieces.pop()))


async def get(catalogue, file):
    return await get_span(catalogue, A, file, range(file.content.size_bytes), 0)


async def remove(catalogue, path):
    async with catalogue.editing() as edit:
        edit.remove(path)


def stop(catalogue):
    """As Ctrl-Z does. Returns what lets it go on."""
    catalogue._link._transport.pause_reading()
    return catalogue._link._transport.resume_reading


def test_a_file_that_a_replica_still_shows_keeps_its_blocks(with_two):
    async def scenario(reader, writer):
        await put(writer, A, old := noise(400 * WIDTH))
        await reader.refresh()
        reader.keep_still()
        await remove(writer, A)
        with pytest.raises(VolumeFullError):
            await put(writer, B, noise(400 * WIDTH, 1))
        with reader.space.holding((file := reader.tree.file(A)).content):
            await reader.refresh()
            assert reader.tree.find(A) is None
            with pytest.raises(VolumeFullError):
                await put(writer, B, noise(400 * WIDTH, 1))
            assert await get(reader, file) == old
        await reader.refresh()
        await put(writer, B, noise(600 * WIDTH, 1))

    with_two(scenario)


def test_a_refresh_brings_in_every_commit_that_has_returned(with_two):
    async def scenario(reader, writer):
        resume = stop(reader)
        await put(writer, A, b"data")
        resume()
        assert (await reader.latest()).tree.find(A)

    with_two(scenario)


def test_a_record_of_a_later_release_is_refused_as_such(with_two, memory):
    memory.records[b"f" + bytes(6) + b"name"] = b"\x91\x09"
    with pytest.raises(LocalStateError, match="upgrade Twinveil"):
        with_two(pytest.fail)


def test_blocks_taken_ahead_come_back_for_one_who_needs_them(with_two):
    async def scenario(one, other):
        await one.space.prepare(1)
        assert len(one.space._spare) > 1
        await put(other, A, noise(600 * WIDTH))

    with_two(scenario)


@pytest.mark.parametrize("needed", ["lock", "blocks"])
def test_a_stopped_member_is_dropped_when_it_is_in_the_way(with_two, monkeypatch, needed):
    async def scenario(sleeper, other):
        await put(sleeper, A, noise(400 * WIDTH))
        with pytest.raises(VolumeClosedError, match="while it was stopped"):
            async with contextlib.AsyncExitStack() as stack:
                if needed == "lock":
                    (await stack.enter_async_context(sleeper.editing())).make_folders((b"late",))
                resume = stop(sleeper)
                await remove(other, A)
                await put(other, B, noise(400 * WIDTH, 1))
                resume()
            await sleeper.refresh()
        assert [name for (_, name), _ in (await sleeper.latest()).tree.items()] == [b"b"]

    monkeypatch.setattr(member, "STOPPED_SECONDS", 0.5)
    with_two(scenario)


def test_a_transactions_new_folder_is_not_taken_for_that_of_another_process(with_two):
    async def scenario(one, other):
        with contextlib.closing(branch := Branch(one)):
            async with branch.editing() as edit:
                edit.make_folders(A)
            await put(other, (*B, b"file"), b"data")
            await branch.refresh()
            assert not branch.tree.names(branch.tree.entry(A))

    with_two(scenario)


def test_a_small_transfer_waits_for_no_more_than_a_turn_of_each_member():
    class Volume:
        async def access(self, accesses, **_):
            order.extend(x.block_id for x in accesses)
            await changed.until(lambda: is_open)
            return [b"%d" % x.block_id for x in accesses]

    async def scenario():
        nonlocal is_open
        turns = Turns(Volume(), 64, ["gateway"])
        calls = [turns.access("gateway", n, [Access(n)] * 128) for n in (0, 1, 2) for _ in range(9)]
        calls += [turns.access("other", 0, [Access(3)]), turns.access("gateway", 4, [Access(4)])]
        turns.access("other", 5, [Access(5, b"given up")]).cancel()
        is_open = True
        changed.notify()
        assert (await asyncio.gather(*calls))[-3:] == [[b"2"] * 128, [b"3"], [b"4"]]

    order, changed, is_open = [], Signal(), False
    asyncio.run(scenario())
    assert order.index(3) <= 64 + 16 and order.index(4) <= 64 + 3 * 16 + 1 and 5 not in order


def test_any_change_of_a_block_map_is_rebuilt_from_its_difference():
    draw, base = random.Random(1), block_map.EMPTY
    for _ in range(400):
        reach = 32 ** draw.randint(1, 4)
        if draw.random() < 0.3:
            new = block_map.truncated(base, draw.randrange(reach))
        else:
            pointer = draw.randrange(2**20), draw.randbytes(8)
            new = block_map.with_pointers(base, {draw.randrange(reach): pointer})
        packed = map_changes.difference(new, base)
        rebuilt = map_changes.rebuilt(packed, base)
        assert list(block_map.pointers(rebuilt, 0, 2**20)) == [*block_map.pointers(new, 0, 2**20)]
        assert rebuilt == new and len(list(map_changes.new_leaves(packed))) <= 1
        base = new
