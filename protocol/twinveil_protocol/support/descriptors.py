"""Keeps Twinveil's file descriptors apart from the standard ones, and out of forked children."""

import contextlib
import fcntl
import os
import socket
import sys
import threading

# Hold it from making a descriptor until `keep_from_children`, if a fork in between would do harm.
no_fork = threading.RLock()

_private: dict[int, os.stat_result] = {}


def reserve_standard() -> None:
    """Occupy whichever of descriptors 0, 1 and 2 is closed. Call it before opening anything.

    Otherwise the next file or socket gets that number, and with it whatever the program prints.
    Standard input and output stay unusable, so that nothing seems to be read or delivered.
    """
    with no_fork:
        for number in (0, 1, 2):
            try:
                fcntl.fcntl(number, fcntl.F_GETFD)
            except OSError:
                # A new descriptor gets the lowest free number, unless another thread was quicker.
                new = os.open(os.devnull, os.O_RDONLY if number == 1 else os.O_WRONLY)
                if new > 2:
                    os.close(new)
                elif new < 2:
                    _make_unopenable(new)


def _make_unopenable(number: int) -> None:
    """On Linux, /dev/stdin and /dev/stdout would open the null device anew, and that one works."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as unopenable:
            path_only = os.open(f"/proc/self/fd/{unopenable.fileno()}", os.O_PATH)
            os.dup2(path_only, number, inheritable=False)
            os.close(path_only)


def keep_from_children(descriptor: int) -> None:
    """In a forked child it will lead nowhere, and so hold no lock, pipe or connection open.

    A pipe or socket may be closed in any way. Close a file or folder with `close`.
    """
    with contextlib.suppress(OSError):  # a connection can be lost at any moment
        _private[descriptor] = os.fstat(descriptor)


def close(descriptor: int) -> None:
    with no_fork:
        _private.pop(descriptor, None)
        os.close(descriptor)


def _disown() -> None:
    """The numbers stay taken, since the objects that own them may yet close them."""
    no_fork.release()
    for descriptor, status in _private.items():
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), status):
                nowhere = os.open(os.devnull, os.O_RDONLY)
                os.dup2(nowhere, descriptor, inheritable=False)
                os.close(nowhere)
    _private.clear()


os.register_at_fork(before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=_disown)
