"""Local files that take their name only once they are whole, on any kind of disk."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator

from twinveil.files.local.folders import Folders, LocalPath
from twinveil_protocol.support import durable

# How disks say that they have no such feature.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_REFUSED = (*_UNSUPPORTED, errno.EPERM, errno.EACCES, errno.EOVERFLOW, errno.ERANGE)
_COARSEST_TICK_NS = 2 * 10**9  # FAT's


def draft_name() -> bytes:
    return f".twinveil-{secrets.token_hex(8)}".encode()


def sync(descriptor: int) -> None:
    """A share or a full disk may report a failed write only here, or at the close."""
    try:
        durable.sync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


@contextlib.contextmanager
def if_allowed() -> Iterator[None]:
    """For a step that some disks refuse, and that the contents do not depend on."""
    try:
        yield
    except OverflowError:
        pass
    except OSError as error:
        if error.errno not in _REFUSED:
            raise


def set_attributes(descriptor: int, mode: int, mtime_ns: int) -> list[str]:
    """Returns those that the disk did not keep. Some disks refuse, and others only pretend."""
    with if_allowed():
        os.utime(descriptor, ns=(mtime_ns, mtime_ns))
    with if_allowed():
        os.fchmod(descriptor, mode)
    status = os.fstat(descriptor)
    return ["mode"] * bool((status.st_mode ^ mode) & 0o777) + time_unless_kept(status, mtime_ns)


def unlock(folders: Folders, folder: LocalPath) -> None:
    """Make a folder writable, if an earlier copy has left it read-only."""
    mode = os.fstat(folders.enter(folder)).st_mode
    if not mode & stat.S_IWUSR:
        with if_allowed(), folders.opened(folder) as descriptor:
            os.fchmod(descriptor, stat.S_IMODE(mode) | stat.S_IRWXU)


def time_unless_kept(status: os.stat_result, mtime_ns: int) -> list[str]:
    return ["modification time"] * (abs(status.st_mtime_ns - mtime_ns) > _COARSEST_TICK_NS)


@contextlib.contextmanager
def naming() -> Iterator[None]:
    """For a call that makes a name in a folder that is there. Disks refuse one in many ways."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EILSEQ, errno.ENOENT):
            raise
        raise OSError(error.errno, f"The disk refuses this name ({error.strerror})") from None


def make_link(parent: int, name: bytes, target: bytes, mtime_ns: int) -> list[str]:
    """Returns the attributes that the disk did not keep."""
    draft = draft_name()
    try:
        try:
            os.symlink(target, draft, dir_fd=parent)
        except OSError as error:
            if error.errno not in (*_UNSUPPORTED, errno.EPERM):
                raise
            raise OSError(error.errno, f"The disk refuses symlinks ({error.strerror})") from None
        with if_allowed():
            os.utime(draft, ns=(mtime_ns, mtime_ns), dir_fd=parent, follow_symlinks=False)
        status = os.lstat(draft, dir_fd=parent)
        with naming():
            os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(draft, dir_fd=parent)
        raise
    return time_unless_kept(status, mtime_ns)


class Draft:
    """A file under a name of its own. `parent` is always a descriptor of the same folder."""

    def __init__(self) -> None:
        self.descriptor = -1
        self._name: bytes | None = None

    def create(self, parent: int) -> None:
        self._name = draft_name()  # first, so that an interrupt cannot leave it unknown
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        self.descriptor = os.open(self._name, flags, 0o600, dir_fd=parent)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self.descriptor, rest) :]

    def skip(self, size_bytes: int) -> None:
        """Add a hole. A disk that has no holes writes zeros."""
        try:
            os.ftruncate(self.descriptor, os.lseek(self.descriptor, size_bytes, os.SEEK_CUR))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG)) from None

    @property
    def exists(self) -> bool:
        return self._name is not None

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def publish(self, parent: int, name: bytes) -> None:
        """Call `sync` first, or a crash could leave neither the old file nor the new."""
        self.close()
        with naming():
            os.rename(self._name or b"", name, src_dir_fd=parent, dst_dir_fd=parent)
        self._name = None

    def discard(self, parent: int) -> None:
        with contextlib.suppress(OSError):
            self.close()
        if self._name is not None:
            with contextlib.suppress(OSError):
                os.unlink(self._name, dir_fd=parent)
            self._name = None
