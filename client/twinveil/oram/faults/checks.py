"""What follows a failed check (rule 9): the same plans again, a few times, and then a stop.

A bad download looks just like a lie, so one failure proves nothing. But nothing is planned anew and
nothing is deleted, and the decision never looks at which check failed or what the slot held.
"""

from twinveil.errors import IntegrityError

CHECK_RETRIES = 3


class CheckRetries:
    def __init__(self) -> None:
        self._failures = 0
        self._stuck_on: object = None
        self._suspect_serial = 0

    def failed(self, error: Exception, stuck_on: object, latest_serial: int = 0) -> None:
        """Return if the work may be tried again, and raise IntegrityError if not.

        `stuck_on` names the oldest unfinished work. While it changes, there is progress.
        """
        self._suspect_serial = latest_serial
        self._failures = self._failures + 1 if stuck_on == self._stuck_on else 1
        self._stuck_on = stuck_on
        if self._failures > CHECK_RETRIES:
            raise IntegrityError(
                f"{error}, again and again: a cloud has changed or lost data. The volume has "
                "stopped, and nothing was deleted. `twinveil salvage` reads out what is left"
            )

    def is_suspect(self, serial: int) -> bool:
        """Whether a plan must be read past the agents' caches: all must that a failure found."""
        return serial <= self._suspect_serial
