"""Tells whether what was read from a local file is one version of it.

A new size or time shows a change at once, but their absence proves nothing: a disk's clock may tick
every two seconds, a share caches both, and a write through a memory map sets neither. So the file
is also read a second time, and the two readings are compared.
"""

import asyncio
import errno
import hashlib
import os

READ_BYTES = 2**19


def changed_error() -> OSError:
    return OSError(errno.EBUSY, "The file changed while it was being read")


class Reading:
    """Of an open regular file, from its present position to its end."""

    def __init__(self, descriptor: int) -> None:
        self.status = os.fstat(descriptor)
        self.length = 0
        self._descriptor = descriptor
        self._start = os.lseek(descriptor, 0, os.SEEK_CUR)
        self._hash = hashlib.sha256()

    def add(self, data: bytes) -> None:
        """Call with each piece as soon as it is read. Raises OSError if the file has changed."""
        now = os.fstat(self._descriptor)
        if (now.st_size, now.st_mtime_ns) != (self.status.st_size, self.status.st_mtime_ns):
            raise changed_error()
        self._hash.update(data)
        self.length += len(data)

    async def confirm(self) -> None:
        """Call at the file's end. Raises OSError unless a second reading agrees."""
        position, end = self._start, self._start + self.length
        if end != self.status.st_size and not self.status.st_blocks:
            return  # as in /proc: the kernel makes it up, and differently for each reading
        again = hashlib.sha256()
        while data := os.pread(self._descriptor, min(READ_BYTES, end - position), position):
            again.update(data)
            if (position := position + len(data)) < end:
                await asyncio.sleep(0)
        if again.digest() != self._hash.digest():
            raise changed_error()
