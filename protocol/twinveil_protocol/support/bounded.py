"""Reading a small input, such as a config, from what may turn out to be endless or silent.

A pipe is as good as a file, since `<(command)` is how people keep a secret off their disk.
"""

import contextlib
import errno
import os
import select
import stat
import time
from collections.abc import Callable

from twinveil_protocol.support.human import format_size

WAIT_SECONDS = 60.0
_WRITER_SECONDS = 5.0
_LOOK_SECONDS = 0.05


class TooLongError(ValueError):
    """The input is over its limit."""


def read_file(
    path: str | os.PathLike[str], most_bytes: int, seconds: float = WAIT_SECONDS
) -> bytes:
    """Raises TooLongError, or OSError: also for a pipe or a device that does not end in time."""
    # Without O_NONBLOCK, opening a named pipe waits for a writer, which may never come.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    try:
        start = _await_writer(descriptor) if stat.S_ISFIFO(os.fstat(descriptor).st_mode) else b""
        return read_to_end(descriptor, most_bytes, seconds, start=start)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        os.close(descriptor)


def _await_writer(pipe: int) -> bytes:
    """Only a read tells whether a pipe has a writer, so this returns what it has read."""
    deadline = time.monotonic() + _WRITER_SECONDS
    while time.monotonic() < deadline:
        ready = _ready(pipe)
        try:
            if (start := os.read(pipe, 1)) or ready:
                return start
        except BlockingIOError:
            return b""
    raise OSError(errno.ETIMEDOUT, "it is a pipe that nothing writes to")


def read_to_end(
    descriptor: int,
    most_bytes: int,
    seconds: float = WAIT_SECONDS,
    *,
    start: bytes = b"",
    writer_ended: Callable[[], bool] = lambda: False,
) -> bytes:
    """A terminal's input ends with its first line.

    `writer_ended` tells that no more is to come, though the writer's children hold the pipe.
    """
    data, deadline = bytearray(start), time.monotonic() + seconds
    while True:
        ended, piece = writer_ended(), None
        if _ready(descriptor) or not os.get_blocking(descriptor):
            with contextlib.suppress(BlockingIOError):
                piece = os.read(descriptor, most_bytes + 1 - len(data))
        if piece == b"" or (piece is None and ended):
            return bytes(data)
        data += piece or b""
        if len(data) > most_bytes:
            raise TooLongError(f"it is too long: the limit is {format_size(most_bytes)}")
        if data.endswith(b"\n") and os.isatty(descriptor):
            return bytes(data)
        if time.monotonic() > deadline:
            raise OSError(errno.ETIMEDOUT, f"it did not end within {seconds:g} s")


def _ready(descriptor: int) -> bool:
    watch = select.poll()
    watch.register(descriptor, select.POLLIN)
    return bool(watch.poll(_LOOK_SECONDS * 1000))
