"""The agent's totals for Prometheus. No label names a client, a volume, a partition or a slot."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import Metric

from twinveil_agent.volume.settings import Settings
from twinveil_protocol.serving.gate import Gate
from twinveil_protocol.serving.metrics import ServerMetrics
from twinveil_protocol.wire.messages import Reason

# A lost peer link is how sessions ordinarily end, so the agent does not count it.
_REFUSALS = [reason for reason in get_args(Reason) if reason != "peer"]


class Metrics(ServerMetrics):
    def __init__(self, settings: Settings, gate: Gate) -> None:
        super().__init__("twinveil_agent_", gate)
        self._settings = settings

    def own(self) -> Iterator[Metric]:
        settings, meters = self._settings, self._settings.meters
        for name, text, value in (
            ("sessions", "Volumes that are open.", meters.sessions),
            ("shuffling_bytes", "Memory for levels being built.", settings.shuffling.used_bytes),
            ("holding_bytes", "Memory for levels being received.", settings.holding.used_bytes),
            ("max_level_bytes", "The limit on each of those two.", settings.role_memory_bytes),
        ):
            yield self.gauge(name, text, value)
        for name, text, value in (
            ("reads", "Reads answered.", meters.reads),
            ("shuffles", "Levels built.", meters.shuffles),
            ("levels_stored", "Levels written to the store.", meters.levels_stored),
            ("stored_bytes", "Bytes of levels written to the store.", meters.stored_bytes),
            ("peer_bytes", "Payload sent to other agents.", meters.peer_bytes),
        ):
            yield self.counter(name, text, value)
        yield self.counters(
            "refusals", "Connections ended by a refusal.", "reason", _REFUSALS, meters.refusals
        )
