"""ext4 on an NBD export with no /dev/nbd: nbdfuse shows it as a file, and a driver mounts that."""

import contextlib
import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tests.client.frontends.nbd.serving import tool
from tests.support.processes import wait_until

_EXIT_SECONDS = 90


def e2fs(name: str) -> str:
    """Some systems keep e2fsprogs off an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin") or name


@contextlib.contextmanager
def _fuse(folder: Path, *command: object) -> Iterator[None]:
    folder.mkdir(exist_ok=True)
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as process:
        try:
            wait_until(lambda: process.poll() is not None or os.path.ismount(folder), "a mount")
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} could not mount {folder}")
            yield
        finally:
            # Lazily, because a loop device lets go of its file a moment after it is unmounted.
            subprocess.run(["fusermount3", "-u", "-z", folder], capture_output=True)
            try:
                process.wait(_EXIT_SECONDS)
            finally:
                process.kill()


@contextlib.contextmanager
def as_file(uri: str, folder: Path) -> Iterator[Path]:
    with _fuse(folder, "nbdfuse", folder / "disk", uri):
        yield folder / "disk"


@contextlib.contextmanager
def mounted(driver: str, image: Path, folder: Path) -> Iterator[Path]:
    if driver == "fuse2fs":
        with _fuse(folder, e2fs("fuse2fs"), image, folder, "-f", "-o", "fakeroot"):
            yield folder
        return
    folder.mkdir(exist_ok=True)
    tool("mount", "-t", "ext4", "-o", "loop", image, folder)
    try:
        yield folder
    finally:
        tool("umount", folder)  # this also detaches the loop device


@functools.cache
def drivers() -> tuple[str, ...]:
    """Those that really mount here, the better first. Without FUSE there is no file to mount."""
    working: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        image = Path(scratch, "image")
        tool(e2fs("mke2fs"), "-q", "-t", "ext4", image, "2M")
        with contextlib.suppress(RuntimeError, OSError):
            for driver in ("fuse2fs", "kernel"):
                with mounted(driver, image, Path(scratch, driver)):
                    working.insert(0, driver)
    return tuple(working)
