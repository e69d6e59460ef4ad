"""Every read is checked against its file, in files of today and of release 0.1.0."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.client.files.helpers import free_blocks, noise
from tests.client.files.memory import (
    WIDTH,
    MemoryVolume,
    as_released,
    assert_fs_tiled,
    assert_tiled,
)
from twinveil import AgentUnreachableError, IntegrityError, VolumeFullError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import new_file
from twinveil.files.codec import Comparison
from twinveil.files.contents import Writer
from twinveil.files.streaming import get_span, get_streams
from twinveil.files.transfer import Transfer

DATA = noise(256 * WIDTH - 7)
PART = 40 * WIDTH + 5, 40 * WIDTH + 9


def flipped(block):
    return block[:-1] + bytes([block[-1] ^ 1])


DAMAGES = {
    "one bit": lambda blocks: flipped(blocks[40]),
    "another place": lambda blocks: blocks[41],
    "another file with the same bytes": lambda blocks: blocks[256 + 40],
    "lost": lambda blocks: bytes(WIDTH),
}


def release(fs, memory):
    fs.close()
    memory.records = as_released(memory.records)


def accesses_of(memory, action):
    before = memory.accesses
    action()
    return memory.accesses - before


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("damage", DAMAGES)
def test_no_byte_of_a_wrong_block_is_given_out(quick_fs, memory, damage, released):
    async def write(data):
        sent.append(data)

    quick_fs.pipe({"a": DATA, "b": DATA})
    quick_fs.rm("b")  # so the catalogue has no trace of it
    if released:
        release(quick_fs, memory)
    memory.blocks[40], sent = DAMAGES[damage](memory.blocks), []
    for part in (PART, (None, None)):
        with pytest.raises(IntegrityError):
            quick_fs.cat_file("a", *part)
    outcome = asyncio.run(get_streams(Catalogue(memory, memory.records), [(b"a",)], write))
    assert (sent, len(outcome.problems)) == ([], 1)
    if not released:
        assert quick_fs.cat_file("a", 41 * WIDTH) == DATA[41 * WIDTH :]


def test_an_old_file_is_read_whole_once_and_never_again(quick_fs, memory):
    quick_fs.pipe("a", DATA)
    quick_fs.cp("a", "copy")
    release(quick_fs, memory)
    stored, info = dict(memory.blocks), quick_fs.info("a")
    assert accesses_of(memory, lambda: quick_fs.cat("a")) == 256
    with ThreadPoolExecutor(4) as pool:
        reads = pool.map(lambda x: quick_fs.cat_file(x, *PART), ["a", "a", "a", "copy"])
        assert list(reads) == [DATA[slice(*PART)]] * 4
    assert memory.accesses == 3 * 256 + 4
    quick_fs.close()
    assert accesses_of(memory, lambda: quick_fs.cat_file("a", *PART)) == 1
    assert (memory.blocks, quick_fs.info("a"), quick_fs.cat("copy")) == (stored, info, DATA)
    quick_fs.rm(["a", "copy"])
    assert (memory.records, free_blocks(quick_fs)) == ({}, 600)


@pytest.mark.parametrize("applied", [False, True])
def test_a_crash_while_tags_are_added_leaves_the_file_whole(quick_fs, memory, applied):
    quick_fs.pipe("a", DATA)
    release(quick_fs, memory)
    memory.failure, memory.applies_anyway = AgentUnreachableError(), applied
    with pytest.raises(AgentUnreachableError):
        quick_fs.cat_file("a", *PART)
    quick_fs.close()
    memory.failure = None
    assert quick_fs._call(lambda x: x.tree.file((b"a",)).content.tagged) == applied
    assert (quick_fs.cat_file("a", 1), free_blocks(quick_fs)) == (DATA[1:], 600 - 256)


def test_an_old_file_is_read_even_if_its_tags_do_not_fit(quick_fs, memory, monkeypatch):
    async def refuse_to_grow(changes):
        if changes:
            raise VolumeFullError

    quick_fs.pipe("a", DATA)
    release(quick_fs, memory)
    monkeypatch.setattr(memory, "write_records", refuse_to_grow)
    assert quick_fs.cat_file("a", 1) == DATA[1:]
    assert accesses_of(memory, lambda: quick_fs.cat_file("a", *PART)) == 1
    assert_fs_tiled(quick_fs)


def test_adding_tags_is_no_conflict_for_a_transaction(quick_fs, memory):
    quick_fs.pipe("a", DATA)
    release(quick_fs, memory)
    with quick_fs.transaction:
        with quick_fs.open("a", "ab") as file:
            file.write(b"more")
        quick_fs.mv("a", "b")
    assert quick_fs.cat("b") == DATA + b"more"


@pytest.mark.parametrize("seed", range(20))
def test_a_file_with_holes_that_is_written_in_stages(seed):
    def same(content, pieces):
        comparison = Comparison(content, WIDTH)
        for piece in pieces:
            comparison.skip(piece) if isinstance(piece, int) else comparison.add(piece)
        return comparison.same

    async def play():
        catalogue, content, pieces, data = Catalogue(volume, {}), None, [], b""
        for stage in range(3):
            async with Transfer(volume) as transfer:
                writer = Writer(catalogue.space, transfer, base=content)
                for step in range(6):
                    size = choose.randrange(choose.choice([9, 3 * WIDTH, 90 * WIDTH]))
                    size += -(len(data) + size) % WIDTH if step == 5 and stage < 2 else 0
                    pieces.append(piece := choose.choice([size, b"x" * size, bytes(size)]))
                    await (writer.skip(size) if piece == size else writer.write(piece))
                    data += bytes(piece)
                content = await writer.finish()
            async with catalogue.editing() as edit:
                edit.put((b"a",), new_file(content))
            writer.release()
            assert_tiled(catalogue)
        file = (catalogue := Catalogue(volume, volume.records)).tree.file((b"a",))
        for start in (0, *choose.choices(range(len(data)), k=5)):
            span = range(start, choose.randint(start, len(data)) if start else len(data))
            assert await get_span(catalogue, (), file, span, 0) == data[start : span.stop]
        assert content.block_count == len(volume.blocks)
        assert content.block_count <= sum(len(x) // WIDTH + 2 for x in pieces if type(x) is bytes)
        assert same(content, pieces) and same(content, [data])
        assert not same(content, [flipped(data)]) and not same(content, [data, 1])
        assert same(content, [len(data)]) == (not any(data))

    volume, choose = MemoryVolume(2000), random.Random(seed)
    asyncio.run(play())
