"""Opens the state's SQLite file in the way that its disk and this process allow.

SQLite's usual write-ahead log needs memory that is shared through a file, which network shares
and FUSE disks may refuse. Only one process uses a volume, so neither way here needs any:

- Usually there are two connections, so that reads do not wait for commits. They hold an exclusive
  POSIX lock, which on a network share also keeps other machines out.
- There is one connection, which takes no lock, if the disk has no POSIX locks or is read-only.
  So there is in a forked child whose parent had the file open: SQLite would share its notes on
  the file, which are out of date, with any connection that takes locks.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import sqlite3
import threading
from contextlib import AbstractContextManager
from pathlib import Path

from twinveil.errors import LocalStateError, VolumeLockedError

# What a disk answers for a kind of call that it does not have.
UNSUPPORTED = frozenset(
    (errno.EBADF, errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
)
_LOCKED_BYTE = 2**30 + 2  # one that SQLite's own locks cover

_open: set["Connections"] = set()
_inherited: set[tuple[int, int]] = set()


class Connections:
    """Use `reader` and `writer` inside `with turn`, since they may be one and the same."""

    def __init__(self, path: Path, *, folder_locked: bool) -> None:
        """Raises OSError, sqlite3.Error, or an error of Twinveil's about the lock."""
        self._path = path
        self._lock = -1
        status = path.stat()
        self.identity = (status.st_dev, status.st_ino)
        self.read_only: str | None = None  # the reason
        self.turn: AbstractContextManager[object] = contextlib.nullcontext()
        with contextlib.ExitStack() as undo:
            undo.callback(self._unlock)
            locks = self._try_lock()
            if not locks and not folder_locked and not self.read_only:
                raise LocalStateError(
                    f"the disk of {path.parent} has no file locks, so nothing would stop two "
                    "programs from opening the volume at once: use another disk or mount option"
                )
            if locks and self.identity not in _inherited:
                self._unlock()  # closing it later would lift SQLite's lock too
                self.writer = undo.enter_context(contextlib.closing(self._connect("unix-excl")))
                self.reader = self._connect("unix-excl")
            else:
                self.writer = undo.enter_context(contextlib.closing(self._connect("unix-none")))
                self.writer.execute("PRAGMA locking_mode = EXCLUSIVE")
                self.reader, self.turn = self.writer, threading.Lock()
            undo.pop_all()
        _open.add(self)

    def _try_lock(self) -> bool:
        """SQLite would wait, and report a disk that has no locks as one that is locked."""
        try:
            self._lock = os.open(self._path, os.O_RDWR)
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
                raise
            os.close(os.open(self._path, os.O_RDONLY))
            self.read_only = error.strerror
            return False
        try:
            fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _LOCKED_BYTE)
        except (BlockingIOError, PermissionError):
            raise VolumeLockedError(
                f"the volume in {self._path.parent} is open elsewhere"
            ) from None
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            return False
        return True

    def _unlock(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def _connect(self, vfs: str) -> sqlite3.Connection:
        mode = "rw"
        if self.read_only:  # a snapshot of an open volume has a log, which holds its last commits
            mode = "ro" if os.path.exists(f"{self._path}-wal") else "ro&immutable=1"
        return sqlite3.connect(
            f"{self._path.absolute().as_uri()}?vfs={vfs}&mode={mode}",
            uri=True,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=512,
        )

    def close(self) -> None:
        self.reader.close()
        self.writer.close()
        self._unlock()
        _open.discard(self)


def _abandon_all() -> None:
    """A child must never close its parent's connections: SQLite would tidy the log away."""
    while _open:
        connections = _open.pop()
        _inherited.add(connections.identity)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connections))  # not even at its exit


os.register_at_fork(after_in_child=_abandon_all)
