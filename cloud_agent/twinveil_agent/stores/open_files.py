"""Reading from the kernel's page cache without leaving the event loop.

Handing a read to a thread costs far more than a read that needs no disk. So files that never change
are kept open, and read with `RWF_NOWAIT`, which fails instead of waiting. Where that flag does not
work (other systems than Linux, FUSE, most network shares) nothing is kept, and all reads miss.
"""

import contextlib
import os
import resource
import threading
from collections import OrderedDict
from collections.abc import Sequence

from twinveil_agent.stores.contract import Range

_NOWAIT: int = getattr(os, "RWF_NOWAIT", 0)
_MOST_FILES = 8192
_MOST_RANGE_BYTES = 2**20 + 2**12  # a longer copy would hold up the loop


class OpenFiles:
    """Descriptors by key, of which the least recently used are closed. Safe between threads."""

    def __init__(self) -> None:
        allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._most = _MOST_FILES if allowed < 0 else min(_MOST_FILES, allowed // 8)
        self._files: OrderedDict[str, tuple[int, int]] = OrderedDict()  # descriptor and size
        self._buffer = memoryview(bytearray(_MOST_RANGE_BYTES))
        self._lock = threading.Lock()  # never held while waiting for a disk

    def keep(self, key: str, path: str) -> None:
        """Open the file that holds `key`, if it can be read in this way. It blocks."""
        if not _NOWAIT:
            return
        try:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            return
        unwanted = [fd]
        with contextlib.suppress(OSError):
            with contextlib.suppress(BlockingIOError):
                os.preadv(fd, [bytearray(1)], 0, _NOWAIT)
            size_bytes = os.fstat(fd).st_size
            with self._lock:
                unwanted = [self._files.pop(key)[0]] if key in self._files else []
                self._files[key] = fd, size_bytes
                if len(self._files) > self._most:
                    unwanted.append(self._files.popitem(last=False)[1][0])
        _close(unwanted)

    def read(self, ranges: Sequence[Range]) -> list[bytes | None]:
        """None for each range that must be read in the ordinary way. It does not block."""
        with self._lock:
            # Someone else may have deleted, replaced or cut a file, so each is looked at first.
            intact = {key: self._intact(key) for key in dict.fromkeys([x[0] for x in ranges])}
            return [
                None if (file := intact[key]) is None else self._read(*file, offset, length)
                for key, offset, length in ranges
            ]

    def _intact(self, key: str) -> tuple[int, int] | None:
        if (file := self._files.get(key)) is None:
            return None
        self._files.move_to_end(key)
        try:
            status = os.fstat(file[0])
        except OSError:
            return None
        return file if status.st_nlink and status.st_size == file[1] else None

    def _read(self, fd: int, size_bytes: int, offset_bytes: int, length_bytes: int) -> bytes | None:
        if not (0 < length_bytes <= _MOST_RANGE_BYTES and 0 <= offset_bytes < size_bytes):
            return None
        into = self._buffer[:length_bytes]
        try:
            count = os.preadv(fd, [into], offset_bytes, _NOWAIT)
        except OSError:
            return None
        return into.tobytes() if count == length_bytes else None

    def drop(self, keys: Sequence[str]) -> None:
        """It blocks, since closing a deleted file frees its blocks."""
        with self._lock:
            unwanted = [self._files.pop(key)[0] for key in keys if key in self._files]
        _close(unwanted)

    def drop_all(self) -> None:
        with self._lock:
            keys = list(self._files)
        self.drop(keys)


def _close(descriptors: list[int]) -> None:
    for fd in descriptors:
        with contextlib.suppress(OSError):
            os.close(fd)
