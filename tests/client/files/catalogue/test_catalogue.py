"""Space and commits, on a volume in memory whose commits can be made to fail."""

import asyncio
import random
from typing import Any

import pytest

from tests.client.files.helpers import noise
from tests.client.files.memory import WIDTH, MemoryVolume
from twinveil import (
    AgentUnreachableError,
    IntegrityError,
    LocalStateError,
    VolumeFullError,
)
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import (
    Content,
    File,
    Folder,
    Link,
    pack_entry,
    pack_key,
    unpack,
)
from twinveil.files.streaming import get_span, put_stream


def reopened(volume: Any) -> Catalogue:
    return Catalogue(volume, volume.records)


def put(catalogue: Catalogue, name: bytes, data: bytes) -> None:
    pieces = [b"", data]

    async def read() -> bytes:
        return pieces.pop()

    asyncio.run(put_stream(catalogue, (name,), read))


def get(catalogue: Catalogue, name: bytes, part: slice = slice(None)) -> bytes:
    file = catalogue.tree.file((name,))
    return asyncio.run(get_span(catalogue, (name,), file, range(file.content.size_bytes)[part], 0))


def test_random_use_matches_a_model_and_leaks_no_block() -> None:
    volume, choose, model = MemoryVolume(300), random.Random(1), dict[bytes, bytes]()
    catalogue, refused = reopened(volume), 0

    async def remove(name: bytes) -> None:
        async with catalogue.editing() as edit:
            edit.remove((name,))

    def free() -> int:
        return volume.block_count - sum(-(-len(x) // WIDTH) for x in model.values())

    for step in range(400):
        name = b"%d" % choose.randrange(12)
        data = noise(choose.randrange(choose.choice([3, 40, 200]) * WIDTH), step)
        if name in model and choose.random() < 0.3:
            asyncio.run(remove(name))
            del model[name]
        elif len(data) <= free() * WIDTH:
            put(catalogue, name, data)
            model[name] = data
        else:
            refused += 1
            with pytest.raises(VolumeFullError):
                put(catalogue, name, data)
        if step % 50 == 0:
            volume.block_count += 5
        assert catalogue.space.free_blocks == reopened(volume).space.free_blocks == free()
        if name in model:
            part = slice(choose.randrange(len(model[name]) + 1), None)
            assert get(catalogue, name, part) == model[name][part]
    assert refused > 10
    assert {name: get(reopened(volume), name) for name in model} == model


@pytest.mark.parametrize("applied", [False, True])
def test_a_commit_in_doubt_keeps_the_blocks_of_both_outcomes(applied: bool) -> None:
    volume, old, new = MemoryVolume(10), noise(3 * WIDTH, 1), noise(3 * WIDTH, 2)
    put(catalogue := reopened(volume), b"a", old)
    volume.failure, volume.applies_anyway = AgentUnreachableError(), applied
    with pytest.raises(AgentUnreachableError):
        put(catalogue, b"a", new)
    volume.applies_anyway = False
    with pytest.raises(VolumeFullError):
        put(catalogue, b"b", noise(5 * WIDTH))
    with pytest.raises(AgentUnreachableError):
        put(catalogue, b"b", noise(4 * WIDTH))
    volume.failure, records = None, volume.records
    assert get(reopened(volume), b"a") == (new if applied else old)
    assert volume.records == records

    put(catalogue, b"empty", b"")
    assert get(reopened(volume), b"a") == get(catalogue, b"a") == old
    assert catalogue.space.free_blocks == reopened(volume).space.free_blocks == 7


def test_a_full_catalogue_gives_the_blocks_back() -> None:
    volume = MemoryVolume(10)
    catalogue, volume.failure = reopened(volume), VolumeFullError()
    with pytest.raises(VolumeFullError):
        put(catalogue, b"a", b"data")
    assert (catalogue.space.free_blocks, catalogue.tree.find((b"a",))) == (10, None)


def test_a_lost_block_is_noticed_even_in_part_of_a_file_of_zeros() -> None:
    volume = MemoryVolume(10)
    put(catalogue := reopened(volume), b"a", bytes(3 * WIDTH))
    volume.blocks[2] = noise(WIDTH)
    with pytest.raises(IntegrityError):
        get(catalogue, b"a")
    del volume.blocks[1]
    assert get(catalogue, b"a", slice(WIDTH)) == bytes(WIDTH)
    with pytest.raises(IntegrityError):
        get(catalogue, b"a", slice(WIDTH + 1))


def test_the_record_format() -> None:
    key = pack_key((2, b"a"))
    assert key == b"f\0\0\0\0\0\2a"
    file = File(0o644, 10**9 + 2, Content(5000, b"k" * 16, b"d" * 16, ((7, 2),)))
    for entry, packed in (
        (file, "9801cd81a40102cd1388c410" + "6b" * 16 + "c410" + "64" * 16 + "920702"),
        (Folder(0o755, 0, 3), "9501cd41ed000003"),
        (Link(0o777, -(10**9), b"x"), "9501cda1ffff00c40178"),
    ):
        assert pack_entry(entry).hex() == packed
        assert unpack(key, bytes.fromhex(packed)) == ((2, b"a"), entry)
    for bad_key, value in (
        (key, "9502cd41ed000003"),
        (key, "95"),
        (pack_key((0, b"..")), "9501cd41ed000003"),
        (pack_key((0, b"a/b")), "9501cd41ed000003"),
    ):
        with pytest.raises(LocalStateError):
            unpack(bad_key, bytes.fromhex(value))
