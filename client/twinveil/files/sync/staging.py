"""The drafts of a sync down. A draft's name follows from its file's, so the next run finds it.

Nothing about a draft is taken on trust: its bytes count only as far as they match the file's tags.
"""

import contextlib
import hashlib
import os
import re
import stat

from twinveil.files.catalogue.entries import Content
from twinveil.files.codec import Comparison
from twinveil.files.local.drafts import Draft, if_allowed
from twinveil.files.local.folders import Folders, LocalPath
from twinveil.files.local.rereading import changed_error
from twinveil.files.local.sources import Found, look_at, opened
from twinveil.files.sync.matching import feed, pieces

_NAME = re.compile(rb"\.twinveil-[0-9a-f]{16}\.part")


def is_draft(name: bytes, kind: int | None) -> bool:
    return kind == stat.S_IFREG and _NAME.fullmatch(name) is not None


def draft_name(target: LocalPath) -> bytes:
    return f".twinveil-{hashlib.sha256(b'/'.join(target.names)).hexdigest()[:16]}.part".encode()


class LastingDraft(Draft):
    """It keeps the first `start` bytes of what has its name already."""

    def __init__(self, name: bytes, start: int = 0) -> None:
        super().__init__()
        self._own_name, self._start = name, start

    def create(self, parent: int) -> None:
        self._name, flags = self._own_name, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        if not self._start:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._name, dir_fd=parent)
            flags |= os.O_CREAT | os.O_EXCL
        self.descriptor = os.open(self._name, flags, 0o600, dir_fd=parent)
        if self._start:
            if os.fstat(self.descriptor).st_size < self._start:
                raise changed_error()
            os.ftruncate(self.descriptor, os.lseek(self.descriptor, self._start, os.SEEK_SET))


def _is_ours_alone(status: os.stat_result) -> bool:
    return status.st_nlink == 1 and status.st_uid == os.geteuid()


async def sound_bytes(folders: Folders, draft: LocalPath, content: Content, block_size: int) -> int:
    """How much of a draft that an earlier run left can stay. It is whole blocks."""
    comparison, position = Comparison(content, block_size), 0
    try:
        status = os.lstat(draft.name, dir_fd=folders.enter(draft.parent))
        if not (content.tagged and _is_ours_alone(status) and status.st_mode & stat.S_IWUSR):
            return 0
        async with contextlib.aclosing(pieces(folders, look_at(folders, draft))) as reading:
            async for piece in reading:
                length = feed(comparison, piece)
                if comparison.differs:
                    break
                position += length
    except OSError:
        return 0
    return position - position % block_size


def move(folders: Folders, source: LocalPath, target: LocalPath) -> None:
    parent = os.dup(folders.enter(source.parent))
    try:
        os.rename(
            source.name, target.name, src_dir_fd=parent, dst_dir_fd=folders.enter(target.parent)
        )
    finally:
        os.close(parent)


def move_in(folders: Folders, old: Found, draft: LocalPath) -> bool:
    """Turn a file whose name is to go into a draft. Returns whether that could be done."""
    try:
        with opened(folders, old.source) as descriptor:
            if not (old.is_still(status := os.fstat(descriptor)) and _is_ours_alone(status)):
                return False
            move(folders, old.source, draft)
            with if_allowed():
                os.fchmod(descriptor, 0o600)
    except OSError:
        return False
    return True


async def copy_in(
    folders: Folders, old: Found, path: LocalPath, content: Content, block_size: int
) -> bool:
    """Make a draft from a local file that has `content`. Returns whether that could be done."""
    comparison, draft, is_whole = Comparison(content, block_size), LastingDraft(path.name), False
    try:
        with contextlib.suppress(OSError):
            draft.create(folders.enter(path.parent))
            async with contextlib.aclosing(pieces(folders, old)) as reading:
                async for piece in reading:
                    feed(comparison, piece)
                    if isinstance(piece, int):
                        draft.skip(piece)
                    else:
                        draft.write(piece)
            draft.close()
            is_whole = comparison.same
    finally:
        if not is_whole:
            with contextlib.suppress(OSError):
                draft.discard(folders.enter(path.parent))
    return is_whole
