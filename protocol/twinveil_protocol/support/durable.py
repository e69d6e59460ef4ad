"""Making what was written survive a power cut. Every sync in the project goes through here."""

import errno
import fcntl
import os
import sys

# The ways in which a file system says that it lacks an operation.
UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})


def sync(descriptor: int) -> None:
    """Wait until an open file is on the disk itself."""
    if sys.platform == "darwin":
        # There fsync stops at the drive's own cache. Not every file system has the full kind.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in {*UNSUPPORTED, errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def sync_folder(path: str | bytes | os.PathLike[str], dir_fd: int | None = None) -> None:
    """Make the names in a folder durable, unless it cannot be synced, as on many network shares."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY, dir_fd=dir_fd)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in {*UNSUPPORTED, errno.EACCES, errno.EBADF, errno.EPERM}:
            raise
