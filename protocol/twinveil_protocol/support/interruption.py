"""Makes SIGTERM and SIGHUP stop a command as Ctrl-C does: by unwinding, so that it cleans up."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_ECHO_SECONDS = 1.0

_received: list[int] = []
_first_at = 0.0
_responses: list[Callable[[], object]] = []


@contextlib.contextmanager
def caught() -> Iterator[None]:
    """For a command's whole life. A signal that is ignored, as under `nohup`, stays so."""
    wanted = [number for number in SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    for number in wanted:
        signal.signal(number, _on_signal)
    try:
        yield
    finally:
        for number in wanted:  # nothing is left to clean up, and an exception has nowhere to go
            if signal.getsignal(number) is _on_signal:
                signal.signal(number, signal.SIG_DFL)


def exit_code() -> int | None:
    """What shells report for the first signal, if one has come."""
    return 128 + _received[0] if _received else None


def forget() -> None:
    """The signals so far were a server's usual way to stop, and do not decide its exit code."""
    _received.clear()


@contextlib.contextmanager
def answered_by(*responses: Callable[[], object]) -> Iterator[None]:
    """Inside, each signal calls the next response. KeyboardInterrupt comes once the body ends."""
    _responses[:], before = responses, len(_received)
    try:
        yield
    finally:
        _responses.clear()
        if len(_received) > before:
            raise KeyboardInterrupt


def _on_signal(number: int, _: object) -> None:
    global _first_at
    if not _received:
        _first_at = time.monotonic()
    elif _is_echo(number):
        return
    _received.append(number)
    if not _responses:
        raise KeyboardInterrupt
    _responses.pop(0)()


def _is_echo(number: int) -> bool:
    """One stop often brings two signals, and the second is then no demand to hurry.

    A closed terminal sends SIGHUP through the shell and the kernel. `timeout` sends SIGTERM to
    the process and to its group.
    """
    soon = time.monotonic() - _first_at < _ECHO_SECONDS
    return number == signal.SIGHUP or (number == signal.SIGTERM and soon)
