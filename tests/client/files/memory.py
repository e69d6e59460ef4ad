"""A volume in memory, which is quick, and whose accesses and commits can be made to fail."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import msgpack

from twinveil import Access
from twinveil.files.catalogue.block_map import extents_of, pointers
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import MOST_FILE_BYTES, File, Folder, full_mode, pack_key
from twinveil.files.catalogue.tree import Tree

WIDTH = 1030  # not a multiple of the cipher's block


class MemoryVolume:
    block_size = WIDTH

    def __init__(self, block_count: int, path: Path | None = None) -> None:
        self.block_count, self.path = block_count, path
        self.blocks: dict[int | None, bytes] = {}
        self.records: dict[bytes, bytes] = {}
        self.failure: Exception | None = None  # of every commit
        self.applies_anyway = False
        self.before_access: Callable[[], Any] = lambda: asyncio.sleep(0)
        self.accesses = 0
        self.commits = 0  # that changed something

    def status(self) -> Any:
        return SimpleNamespace(contents="files")

    async def access(self, accesses: list[Access], contents: str) -> list[bytes]:
        await self.before_access()
        assert all((x.block_id or 0) < self.block_count for x in accesses)
        self.accesses += len(accesses)
        answers = [self.blocks.get(x.block_id, bytes(WIDTH)) for x in accesses]
        self.blocks |= {x.block_id: x.data for x in accesses if x.data}
        return answers

    async def read_records(self) -> dict[bytes, bytes]:
        return dict(self.records)

    def check_records(self, changes: Any, *, spare_bytes: int = 0) -> None:
        """Its catalogue has no limit."""

    async def write_records(self, changes: Mapping[bytes, bytes | None]) -> None:
        if changes and (self.failure is None or self.applies_anyway):
            self.records = {k: v for k, v in {**self.records, **changes}.items() if v}
            self.commits += 1
        await asyncio.sleep(0)
        if self.failure is not None:
            raise self.failure

    async def close(self) -> None:
        """It has nothing to let go of."""


def assert_tiled(catalogue: Catalogue, held=(), reserved=(), free=None) -> None:
    """Every block is free, `reserved`, or in one file that has a name or is `held`: never two."""
    contents = {x.content for x in catalogue.tree.entries() if isinstance(x, File)} | set(held)
    # The versions of a file share a key, and may have one block at the same index.
    claims = {
        (x.mask_key, index, block)
        for x in contents
        for index, (block, _) in pointers(x.root, 0, MOST_FILE_BYTES)
    }
    if free is None:
        free = (block for first, n in catalogue.space.free for block in range(first, first + n))
    uses = Counter(free)
    uses.update([*reserved, *(block for _, _, block in claims)])
    assert uses == Counter(range(catalogue.volume.block_count))


def assert_fs_tiled(fs, others=lambda: ((), ())) -> None:
    """The same, where the free blocks are all that the service will give out."""

    async def check(catalogue):
        await catalogue.space.prepare(catalogue.volume.block_count)
        free = list(catalogue.space._spare)
        catalogue.space.give_back_spares()
        assert_tiled(catalogue, *others(), free)

    fs._run(check, changing=False)


def as_released(records: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """The same entries as release 0.1.0 wrote them. Each file must have been put whole."""
    old = {}
    for place, entry in Tree(records).items():
        fields = [1, full_mode(entry), *divmod(entry.mtime_ns, 10**9)]
        if isinstance(entry, File):
            content = entry.content
            flat = [number for extent in extents_of(content.blocks()) for number in extent]
            fields += [content.size_bytes, content.mask_key, content.digest, flat]
        else:
            fields.append(entry.number if isinstance(entry, Folder) else entry.target)
        old[pack_key(place)] = msgpack.packb(fields)
    return old


def everything(fs, top="/") -> dict[str, bytes | None]:
    """Each file's bytes, and None for each folder, by their paths from `top`."""
    found = fs.find(top, withdirs=True, detail=True)
    return {
        name.removeprefix(top.rstrip("/")): fs.cat_file(name) if x["type"] == "file" else None
        for name, x in found.items()
        if name != top
    }


def files_of(fs, top="/") -> dict[str, bytes]:
    return {name: data for name, data in everything(fs, top).items() if data is not None}
