"""Puts local files, folders and symlinks into a volume: one transfer, and then one commit."""

import contextlib
import stat
from collections.abc import Callable, Sequence

from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import Link
from twinveil.files.catalogue.paths import VolumePath, show
from twinveil.files.catalogue.size_limit import PLANNED_FILE, require_fit
from twinveil.files.contents import Writer
from twinveil.files.local.folders import Folders, cooperatively
from twinveil.files.local.rereading import READ_BYTES
from twinveil.files.local.sources import Found, LocalReader, blocks_needed
from twinveil.files.local.sources import look_at as look_at
from twinveil.files.outcome import Outcome
from twinveil.files.transfer import Transfer


async def upload(
    catalogue: Catalogue,
    items: Sequence[tuple[VolumePath, Found]],
    outcome: Outcome,
    pad_to_bytes: int = 0,
    advance: Callable[[int], object] = lambda _: None,
    exclusive: bool = False,
) -> None:
    """A file that cannot be read, or that changes, is a problem, and the rest is stored.

    Such a file costs the accesses of a good one. Any error stores nothing.
    """
    transfer = Transfer(catalogue.volume, pad_to_bytes)
    with contextlib.ExitStack() as stack:
        folders = stack.enter_context(contextlib.closing(Folders(catalogue.volume.path)))
        needs = [blocks_needed(folders, item, transfer.block_size) for _, item in items]
        draft = await _rehearse(catalogue.draft(), items, exclusive)
        catalogue.space.require(sum(needs))
        require_fit(catalogue.volume, draft, sum(needs))
        del draft
        async with LocalReader(folders, outcome, advance) as reader, transfer:
            for (path, item), blocks in zip(items, needs, strict=True):
                if stat.S_ISREG(item.st_mode):
                    writer = Writer(catalogue.space, transfer, item.size_bytes)
                    stack.callback(writer.release)
                    if (sent_bytes := await reader.copy(path, item, writer)) is not None:
                        await _fill(writer, blocks * transfer.block_size - sent_bytes)
        async with catalogue.editing() as edit:
            async for path, item in cooperatively(items):
                if not stat.S_ISREG(item.st_mode):
                    enter(edit, path, item, exclusive)
                    outcome.count(edit.entry(path))
                elif path in reader.files:
                    edit.put(path, reader.files[path], exclusive=exclusive)
                    outcome.count(reader.files[path])


async def _fill(writer: Writer, size_bytes: int) -> None:
    for start in range(0, size_bytes, READ_BYTES):
        await writer.write(bytes(min(READ_BYTES, size_bytes - start)))
    await writer.finish()


async def _rehearse(
    draft: Edit, items: Sequence[tuple[VolumePath, Found]], exclusive: bool
) -> Edit:
    taken: set[VolumePath] = set()
    async for path, item in cooperatively(items):
        if not stat.S_ISDIR(item.st_mode):
            if path in taken:
                raise ValueError(f"two of the sources would both become {show(path)}")
            taken.add(path)
        if stat.S_ISREG(item.st_mode):
            draft.put(path, PLANNED_FILE, exclusive=exclusive)
        else:
            enter(draft, path, item, exclusive)
    return draft


def enter(edit: Edit, path: VolumePath, item: Found, exclusive: bool = False) -> None:
    """A folder or a symlink."""
    mode = stat.S_IMODE(item.st_mode)
    if stat.S_ISDIR(item.st_mode):
        edit.put_folder(path, mode, item.mtime_ns)
    else:
        edit.put(path, Link(mode, item.mtime_ns, item.target), exclusive=exclusive)
