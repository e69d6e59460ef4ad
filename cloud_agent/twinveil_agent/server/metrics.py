"""The agent's totals for Prometheus. No label names a client, a volume, a partition or a slot."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from twinveil_agent.server.gate import Gate
from twinveil_agent.volume.settings import Settings
from twinveil_protocol.wire.messages import Reason

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PREFIX = "twinveil_agent_"
# A lost peer link is how sessions ordinarily end, so the agent does not count it.
_REFUSALS = [reason for reason in get_args(Reason) if reason != "peer"]


class Metrics(Collector):
    def __init__(self, settings: Settings, gate: Gate) -> None:
        self._settings = settings
        self._gate = gate
        self._ready = False
        self._release = version("twinveil")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self, ready: bool) -> bytes:
        self._ready = ready
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        settings, meters, gate = self._settings, self._settings.meters, self._gate
        yield InfoMetricFamily(_PREFIX + "build", "The release.", {"release": self._release})
        for name, text, value in (
            ("ready", "Whether /readyz answers 200.", int(self._ready)),
            ("sessions", "Volumes that are open.", meters.sessions),
            ("strangers", "Connections that have not authenticated.", gate.waiting),
            ("shuffling_bytes", "Memory for levels being built.", settings.shuffling.used_bytes),
            ("holding_bytes", "Memory for levels being received.", settings.holding.used_bytes),
            ("max_level_bytes", "The limit on each of those two.", settings.role_memory_bytes),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, value)
        for name, text, value in (
            ("reads", "Reads answered.", meters.reads),
            ("shuffles", "Levels built.", meters.shuffles),
            ("levels_stored", "Levels written to the store.", meters.levels_stored),
            ("stored_bytes", "Bytes of levels written to the store.", meters.stored_bytes),
            ("peer_bytes", "Payload sent to other agents.", meters.peer_bytes),
        ):
            yield CounterMetricFamily(_PREFIX + name, text, value)
        yield _by_reason("refusals", "Connections ended by a refusal.", _REFUSALS, meters.refusals)
        yield _by_reason(
            "strangers_dropped", "Strangers cut off.", ("crowded", "slow"), gate.dropped
        )


def _by_reason(name: str, text: str, reasons: Sequence[str], counts: Mapping[str, int]) -> Metric:
    """Every series is there from the start, or `increase()` would miss its first event."""
    family = CounterMetricFamily(_PREFIX + name, text, labels=["reason"])
    for reason in reasons:
        family.add_metric([reason], counts.get(reason, 0))
    return family
