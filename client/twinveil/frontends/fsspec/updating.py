"""Files that are opened with `+`, to be read and written at any place."""

import errno
import io
import os
from typing import Any

from twinveil.files.opened.updates import UpdatedFile
from twinveil.frontends.fsspec.handles import Where, WriteHandle
from twinveil.service import unclosed


class UpdateHandle(WriteHandle):
    """Each `flush` is a commit, and so is closing. After a failure, nothing more is committed."""

    def _make(self, where: Where, size_bytes: int | None) -> UpdatedFile:
        self._file = UpdatedFile(*where, self.mode[0])
        self._late: list[tuple[int, bytes]] = []  # writes that wait for the closing
        return self._file

    def readable(self) -> bool:
        return not self.closed

    seekable = writable = readable

    @property
    def size(self) -> int:
        return self._file.size_bytes

    def info(self) -> dict[str, Any]:
        return {"name": self.path, "type": "file", "size": self.size}

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file.")

    def seek(self, loc: int, whence: int = os.SEEK_SET) -> int:
        with self._lock:
            self._check_open()
            if whence not in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END):
                raise ValueError(f"invalid whence ({whence}, should be 0, 1 or 2)")
            if (position := (0, self.loc, self.size)[whence] + int(loc)) < 0:
                raise OSError(errno.EINVAL, "Seek before start of file")  # which zipfile expects
            self.loc = position
            return position

    def read(self, length: int | None = -1) -> bytes:
        """A read that fails changes nothing, and can be tried again."""
        with self._lock:
            self._check_open()
            length = self.size if length is None or length < 0 else length
            data = self._opened.run(self._file.read(self.loc, length))
            self.loc += len(data)
            return data

    def readline(self, size: int | None = -1) -> bytes:
        with self._lock:
            line, left = bytearray(), self.size if size is None or size < 0 else size
            while not line.endswith(b"\n") and (data := self.read(min(left - len(line), 1024))):
                line += (kept := b"".join(data.partition(b"\n")[:2]))
                self.loc -= len(data) - len(kept)
            return bytes(line)

    def readlines(self, hint: int | None = -1) -> list[bytes]:
        return io.IOBase.readlines(self, hint or -1)

    def write(self, data: Any) -> int:
        data = bytes(memoryview(data))
        with self._lock:
            self._check_open()
            start = self.size if self.mode[0] == "a" and not self._late else self.loc
            if unclosed.must_not_wait():  # a collected text wrapper writes what it kept
                self._late.append((start, data))
            else:
                self._write(start, data)
            self.loc = start + len(data)
            return len(data)

    def _write(self, start: int, data: bytes) -> None:
        with self._or_discarded():
            self._opened.run(self._file.write(data, start))

    def truncate(self, size: int | None = None) -> int:
        with self._lock:
            self._check_open()
            if (size := self.loc if size is None else int(size)) < 0:
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
            with self._or_discarded():
                self._opened.run(self._file.truncate(size))
            return size

    def flush(self, force: bool = False) -> None:
        if unclosed.must_not_wait():
            return
        with self._lock:
            self._check_open()
            self.forced |= force
            while self._late:
                self._write(*self._late.pop(0))
            with self._or_discarded():
                self._opened.run(self._file.commit() if self.autocommit else self._file.finish())
            if force and self.autocommit:
                self._let_go()
