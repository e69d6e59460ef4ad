"""Space and commits, on a volume in memory whose commits can be made to fail."""

import asyncio
import hashlib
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
from twinveil.files.catalogue.block_map import EMPTY, with_pointers
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import (
    Content,
    File,
    Folder,
    Link,
    pack_entry,
    pack_key,
    unpack,
    untagged,
)
from twinveil.files.catalogue.map_records import MapReader, StoredMaps
from twinveil.files.codec import BlockCodec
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


@pytest.mark.parametrize("unit", [1, 20])  # with 20, the maps have records of their own
@pytest.mark.parametrize("applied", [False, True])
def test_a_commit_in_doubt_keeps_the_blocks_of_both_outcomes(applied: bool, unit: int) -> None:
    volume, width = MemoryVolume(10 * unit), unit * WIDTH
    old, new = noise(3 * width, 1), noise(3 * width, 2)
    put(catalogue := reopened(volume), b"a", old)
    at_first = volume.records
    volume.failure, volume.applies_anyway = AgentUnreachableError(), applied
    with pytest.raises(AgentUnreachableError):
        put(catalogue, b"a", new)
    volume.applies_anyway = False
    with pytest.raises(VolumeFullError):
        put(catalogue, b"b", noise(5 * width))
    with pytest.raises(AgentUnreachableError):
        put(catalogue, b"b", noise(4 * width))
    volume.failure, records = None, volume.records
    assert get(reopened(volume), b"a") == (new if applied else old)
    assert volume.records == records

    put(catalogue, b"empty", b"")
    assert get(reopened(volume), b"a") == get(catalogue, b"a") == old
    assert catalogue.space.free_blocks == reopened(volume).space.free_blocks == 7 * unit
    assert volume.records.keys() == {*at_first, pack_key((0, b"empty"))}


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


KEY = pack_key((2, b"a"))
FILE_FIELDS = "cd1388c410" + "6b" * 16 + "c410" + "64" * 16  # the size, the key and the digest


def test_the_record_format_of_both_versions() -> None:
    assert KEY == b"f\0\0\0\0\0\2a"
    file = File(0o644, 10**9 + 2, untagged(5000, b"k" * 16, b"d" * 16, [(7, 2)]))
    for entry, first, second in (
        (file, f"9801cd81a40102{FILE_FIELDS}920702", f"9902cd81a4010280{FILE_FIELDS}920702"),
        (Folder(0o755, 0, 3), "9501cd41ed000003", "9602cd41ed00008003"),
        (Link(0o777, -(10**9), b"x"), "9501cda1ffff00c40178", "9602cda1ffff0080c40178"),
    ):
        assert pack_entry(entry).hex() == second
        for packed in (first, second):
            assert unpack(KEY, bytes.fromhex(packed), MapReader({})) == ((2, b"a"), entry)
    for bad_key, value in (
        (KEY, "9502cd41ed000003"),
        (KEY, "9603cd41ed00008003"),
        (KEY, "95"),
        (KEY, f"9801cd81a40102{FILE_FIELDS}9207ce7000000f"),  # far more blocks than bytes
        (pack_key((0, b"..")), "9501cd41ed000003"),
        (pack_key((0, b"a/b")), "9501cd41ed000003"),
    ):
        with pytest.raises(LocalStateError):
            unpack(bad_key, bytes.fromhex(value), MapReader({}))


def test_the_format_of_a_map_and_of_attributes() -> None:
    root = with_pointers(EMPTY, {33: (6, b"t" * 8)})
    file = File(0o644, 0, Content(5000, b"k" * 16, b"d" * 16, root), (("a", b"b"),))
    leaf = bytes(12) + b"\0\0\0\7tttttttt"
    name = hashlib.sha256(leaf).digest()[:12]
    packed = bytes.fromhex(f"9a02cd81a4000081a161c40162{FILE_FIELDS}01c418") + bytes(12) + name
    assert pack_entry(file) == packed
    assert StoredMaps([]).change([root], []).records == {b"m" + name: leaf}
    assert unpack(KEY, packed, MapReader({b"m" + name: leaf}))[1] == file
    for records in ({}, {b"m" + name: leaf[12:]}, {b"m" + name: leaf[1:]}):
        with pytest.raises(LocalStateError):
            unpack(KEY, packed, MapReader(records))


def test_a_known_mask_and_tag() -> None:
    codec = BlockCodec(b"k" * 16, WIDTH)
    assert codec.masked(3, bytes(WIDTH))[:8].hex() == "3361184f689d4e80"
    assert codec.tag(3, bytes(WIDTH)).hex() == "ea3b95feac6228b3"
