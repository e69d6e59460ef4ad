"""Whether the kernel may remember names, which it cannot be told to forget.

It may, briefly, while no other process uses the volume. One that joins waits until they expire.
"""

import math
import time

from twinveil.files.catalogue.catalogue import Catalogue

_SECONDS = 0.3
_MARGIN_SECONDS = 0.1  # for an answer to reach the kernel


class NameCache:
    def __init__(self, catalogue: Catalogue) -> None:
        self._is_shared = True
        self._expired_at = -math.inf
        catalogue.watch_company(self._notice)

    def seconds(self) -> float:
        """For the answer that the calling thread is about to give."""
        if not self._is_shared:
            self._expired_at = time.monotonic() + _SECONDS + _MARGIN_SECONDS
        return 0 if self._is_shared else _SECONDS  # which may have changed in between

    def _notice(self, is_shared: bool) -> float:
        self._is_shared = is_shared
        return max(0, self._expired_at - time.monotonic())
