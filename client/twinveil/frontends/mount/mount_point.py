"""The folder on which a volume is mounted."""

import contextlib
import errno
import os
import re
import subprocess
from pathlib import Path

SUBTYPE = "twinveil"


def prepare(name: str) -> Path:
    """It must be empty, since a mount would hide what is in it, maybe the volume's own state."""
    if not name:
        raise ValueError("DIR is empty: say where to mount the volume")
    folder = Path(os.path.realpath(os.path.expanduser(name)))
    if device_of(folder) is not None:
        if not _is_dead(folder):
            raise ValueError(f"a volume is already mounted on {name}")
        detach(folder)
    try:
        if os.listdir(folder):
            raise ValueError(f"{name} is not empty, and a mount would hide what is in it")
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{name} is not a folder: make one to mount the volume on") from None
    return folder


def detach(folder: Path) -> None:
    """Unmount, even if it is in use. A failure shows at the folder's next use."""
    with contextlib.suppress(OSError):
        subprocess.run(["fusermount3", "-u", "-z", folder], capture_output=True)


def _is_dead(folder: Path) -> bool:
    try:
        os.statvfs(folder)  # which the kernel never answers from its cache
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def device_of(folder: Path) -> int | None:
    """The device number of the volume that is mounted there, if any. It asks that mount nothing."""
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    except OSError:
        return None
    escaped = re.sub(rb"[ \t\n\\]", lambda x: b"\\%03o" % ord(x[0]), bytes(folder))
    for line in reversed(lines):
        _, _, device, _, point, *_ = line.split(b" ")
        if point == escaped and f" - fuse.{SUBTYPE} ".encode() in line:
            return os.makedev(*map(int, device.split(b":")))
    return None
