"""What the parts of the engine share, and what outlives any one session."""

import contextlib
from collections.abc import Iterator

from twinveil.engine.failed_checks import FailedChecks
from twinveil.oram.crypto.codeword import Codewords
from twinveil.oram.crypto.onion import Onions
from twinveil.oram.pipeline import Pipeline
from twinveil.state.state import State
from twinveil_protocol.crypto.computing import Batched
from twinveil_protocol.support.concurrency import Budget, Signal
from twinveil_protocol.wire.limits import MERGE_WINDOW_BYTES

_VERIFYING_BYTES = 3 * 2**20  # of pads that wait for their checksums


class Context:
    def __init__(self, state: State) -> None:
        self.state = state
        self.changed = Signal()
        self.pipeline = Pipeline(state, self.changed.notify)
        self.onions = Onions(state.meta.keys, state.parameters.slot_bytes)
        self.codewords = Codewords(state.meta.keys, state.parameters)
        self.tails = Batched(self.codewords.tails)
        self.checksums = [Batched(checksum.many) for checksum in self.codewords.checksums]
        self.verifying = Budget(_VERIFYING_BYTES)
        self.merging = Budget(MERGE_WINDOW_BYTES)
        self.bytes_between_clouds = 0
        self.failed_checks = FailedChecks(state)
        self.sent_numbers: dict[int, int] = {}  # for each partition, of the last plan dispatched
        self._suspect_serial = 0
        self._transfers: list[int] = []

    def suspect_all(self) -> None:
        """A check has failed: have every unfinished plan read the store itself, not a cache."""
        self._suspect_serial = self.state.serial

    def is_suspect(self, serial: int) -> bool:
        return serial <= self._suspect_serial

    @contextlib.contextmanager
    def transfer(self, size_bytes: int) -> Iterator[None]:
        """Marks a transfer during which silence from the agents is to be expected."""
        self._transfers.append(size_bytes)
        try:
            yield
        finally:
            self._transfers.remove(size_bytes)

    @property
    def largest_transfer_bytes(self) -> int:
        return max(self._transfers, default=0)
