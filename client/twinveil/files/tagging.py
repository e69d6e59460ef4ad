"""Gives tags to a file of release 0.1.0, so that its parts can be checked and changed.

Such a file has only a hash of the whole. So it is read whole, once, and if the hash matches, one
commit replaces its entry. No block is written. A crash leaves the old entry or the new.
"""

import asyncio
import contextlib
from dataclasses import replace

from twinveil import VolumeFullError
from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.entries import Content, File
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.catalogue.space import Hold, Reservation
from twinveil.files.codec import BlockCodec
from twinveil.files.contents import Verdict, damaged, read_content
from twinveil.files.transfer import Transfer


class _Tagger(Verdict):
    def __init__(self, content: Content, block_size: int) -> None:
        self.root = block_map.EMPTY
        self._codec = BlockCodec(content.mask_key, block_size)
        self._blocks = enumerate(content.blocks())

    async def write(self, data: bytes) -> None:
        pieces = zip(self._codec.split(data), self._blocks, strict=False)
        pointers = {index: (block, self._codec.tag(index, x)) for x, (index, block) in pieces}
        self.root = block_map.with_pointers(self.root, pointers)


async def hold_tagged(
    catalogue: Catalogue, path: VolumePath, content: Content, pad_to_bytes: int
) -> Hold:
    """A hold on the same bytes, with tags. Raises DamagedFileError if they fail their hash."""
    if content.tagged:
        return catalogue.space.holding(content)
    with catalogue.space.holding(content):
        tagged = await _tagged(catalogue.trunk, content, pad_to_bytes)
        if tagged is None:
            raise damaged(path)
        hold = Reservation(catalogue.space).seal(tagged)
    try:
        await _record(catalogue.trunk, path, content, tagged)
    except BaseException:
        hold.release()
        raise
    return hold


async def _tagged(catalogue: Catalogue, content: Content, pad_to_bytes: int) -> Content | None:
    """Callers that come together share one read. If it fails, the next of them tries."""
    while (earlier := catalogue.tagging.get(content.mask_key)) is not None:
        if earlier.done():
            return earlier.result()
        await asyncio.wait([earlier])
    catalogue.tagging[content.mask_key] = result = asyncio.get_running_loop().create_future()
    try:
        async with Transfer(catalogue.volume, pad_to_bytes) as transfer:
            await read_content(transfer, content, tagger := _Tagger(content, transfer.block_size))
    except BaseException:
        catalogue.tagging.pop(content.mask_key).cancel()
        raise
    if tagger.intact:
        catalogue.suspects.clear(content)
    tagged = replace(content, root=tagger.root, tagged=True) if tagger.intact else None
    result.set_result(tagged)
    return tagged


async def _record(catalogue: Catalogue, path: VolumePath, old: Content, new: Content) -> None:
    """If the catalogue has no room for the tags, they last until the volume is closed."""
    with contextlib.suppress(VolumeFullError):
        async with catalogue.editing() as edit:
            if isinstance(file := edit.find(path), File) and file.content == old:
                edit.put(path, replace(file, content=new))
