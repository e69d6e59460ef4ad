"""For verbs that run until they are told to stop."""

import contextlib
from collections.abc import Callable, Iterator

from twinveil_protocol.support import interruption


@contextlib.contextmanager
def stopped_by_signal(has_ended_in_order: Callable[[], bool]) -> Iterator[None]:
    """A signal is the usual way to stop. It is a failure only if it hides one."""
    try:
        yield
    except KeyboardInterrupt as signalled:
        if has_ended_in_order() and isinstance(signalled.__context__, Exception):
            interruption.forget()
            raise signalled.__context__ from None
        if not has_ended_in_order() or signalled.__context__ is not None:
            raise
