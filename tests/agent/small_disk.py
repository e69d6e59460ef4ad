"""The agent, with the folder $SMALL_DISK as a disk of its own: mounting one would need root.

The disk's size is the number in its file `size`, and every file in it takes up its length.
"""

import contextlib
import errno
import os
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

from twinveil_agent.cli import main
from twinveil_agent.stores import files


def free_bytes(disk: Path) -> int:
    used_bytes = 0
    for folder, _, names in os.walk(disk):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                used_bytes += os.stat(f"{folder}/{name}").st_size
    return max(0, int((disk / "size").read_text()) - used_bytes)


def _install(disk: Path) -> None:
    write_all, lock = files.write_all, threading.RLock()

    def write_if_room(fd, data):
        with lock:
            if len(data) > free_bytes(disk):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            write_all(fd, data)

    files.write_all = write_if_room
    files.disk_id = lambda _: bytes(16)
    shutil.disk_usage = lambda _: SimpleNamespace(free=free_bytes(disk))


if __name__ == "__main__":
    _install(Path(os.environ["SMALL_DISK"]))
    main()
