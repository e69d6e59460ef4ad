"""Every key of a volume, derived from its one secret."""

import hmac
from dataclasses import dataclass, field
from itertools import count

from twinveil_checksum import Checksum, SingularTailError, TailSolver


@dataclass(frozen=True)
class Keys:
    volume: bytes
    secret: bytes = field(repr=False)
    draw: int = 0  # which pair of matrix keys has an invertible tail

    @classmethod
    def with_solvable_tail(cls, volume: bytes, secret: bytes, slot_bytes: int) -> "Keys":
        for draw in count():
            keys = cls(volume, secret, draw)
            try:
                TailSolver(*(Checksum(keys.matrix(cloud), slot_bytes) for cloud in (0, 1)))
            except SingularTailError:
                continue  # both are redrawn, so that neither tells anything of the other
            break
        return keys

    def _derive(self, label: str) -> bytes:
        return hmac.digest(self.secret, f"twinveil 1 {label}".encode(), "sha256")

    def matrix(self, cloud: int) -> bytes:
        """Shared with that cloud."""
        return self._derive(f"matrix {cloud} {self.draw}")

    def cloud_pad(self, cloud: int) -> bytes:
        """Shared with that cloud."""
        return self._derive(f"pad {cloud}")

    def client_pad(self) -> bytes:
        return self._derive("pad client")

    def tweak(self) -> bytes:
        return self._derive("tweak")

    def seal(self, partition: int) -> bytes:
        return self._derive(f"seal {partition}")

    def positions(self) -> bytes:
        return self._derive("positions")

    def checkpoint(self) -> bytes:
        return self._derive("checkpoint")
