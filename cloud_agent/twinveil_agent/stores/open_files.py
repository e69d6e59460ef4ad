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
        self._buffer = memoryview(b"")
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
            return [self._read(*wanted) for wanted in ranges]

    def _read(self, key: str, offset_bytes: int, length_bytes: int) -> bytes | None:
        if key not in self._files or not 0 < length_bytes <= _MOST_RANGE_BYTES:
            return None
        fd, size_bytes = self._files[key]
        if not 0 <= offset_bytes <= size_bytes - length_bytes:
            return None
        self._files.move_to_end(key)
        if len(self._buffer) < length_bytes:
            self._buffer = memoryview(bytearray(length_bytes))
        into = self._buffer[:length_bytes]
        try:
            count = os.preadv(fd, [into], offset_bytes, _NOWAIT)
            status = os.fstat(fd)
        except OSError:
            return None
        # Someone else may have deleted, replaced or cut the file.
        intact = count == length_bytes and status.st_nlink and status.st_size == size_bytes
        return bytes(into) if intact else None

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
