"""What the agent's logic needs from its surroundings: config values, a dialler and meters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from twinveil_agent.volume.meters import Meters
from twinveil_protocol.support.concurrency import Budget
from twinveil_protocol.wire.channel import Dialer


@dataclass
class Settings:
    dial: Dialer
    trust: Callable[[bytes], None]  # lets a certificate through TLS; rights are checked later
    merge_memory_bytes: int
    provider: str = ""
    capacity_bytes: int = 0
    speed: float = 1.0
    quota_bytes: int | None = None  # for a client that has none of its own
    meters: Meters = field(default_factory=Meters)

    @property
    def max_level_bytes(self) -> int:
        return self.merge_memory_bytes // 2

    # Two pools, because a shuffler waits for its holder: with one, two agents could each fill
    # theirs with levels that the other has no room to take.
    @cached_property
    def shuffling(self) -> Budget:
        return Budget(self.max_level_bytes)

    @cached_property
    def holding(self) -> Budget:
        return Budget(self.max_level_bytes)
