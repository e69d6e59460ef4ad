"""The two places where the server may listen. NBD has no login, so neither leaves this machine."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from twinveil import TwinveilError

_LOOPBACK = "127.0.0.1"
_LOCK_TRIES = 50


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    uri: str


@contextlib.contextmanager
def on_port(port: int) -> Iterator[Listener]:
    """Port 0 is any free one."""
    try:
        listener = socket.create_server((_LOOPBACK, port))
    except OSError as error:
        reason = os.strerror(error.errno or errno.EINVAL)
        raise TwinveilError(f"cannot listen on port {port}: {reason}") from error
    with listener:
        yield Listener(listener, f"nbd://{_LOOPBACK}:{listener.getsockname()[1]}")


@contextlib.contextmanager
def on_path(path: Path) -> Iterator[Listener]:
    """An owner-only socket, which is removed afterwards."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            with _one_at_a_time(path.parent):
                _remove_if_stale(path)
                listener.bind(os.fspath(path))
                path.chmod(0o600)  # nobody can connect before `listen`
                ours = path.lstat()
                listener.listen()
        except OSError as error:
            raise TwinveilError(f"cannot listen on {path}: {error.strerror or error}") from error
        try:
            # The server closes a duplicate, so that the socket is never stale while it is ours.
            with listener.dup() as served:
                yield Listener(served, f"nbd+unix:///?socket={quote(os.fsencode(path.absolute()))}")
        finally:
            with contextlib.suppress(OSError):
                if os.path.samestat(ours, path.lstat()):
                    path.unlink()


def _remove_if_stale(path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise TwinveilError(f"{path} exists and is not a socket: choose another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)  # a live server's backlog may be full
        if probe.connect_ex(os.fspath(path)) != errno.ECONNREFUSED:
            raise TwinveilError(f"{path} is in use: stop its server, or choose another path")
    path.unlink()


@contextlib.contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """A socket looks stale between `bind` and `listen`, so servers that start together take turns.

    A folder that cannot be locked, or that something else keeps locked, is used all the same.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            for _ in range(_LOCK_TRIES):
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        yield
