"""A server's totals for Prometheus, with those that every server has."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from twinveil_protocol.serving.gate import Gate

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class ServerMetrics(Collector):
    """A subclass gives its `own` metrics. Every name starts with `prefix`."""

    def __init__(self, prefix: str, gate: Gate) -> None:
        self._prefix = prefix
        self._gate = gate
        self._ready = False
        self._release = version("twinveil")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def own(self) -> Iterator[Metric]:
        raise NotImplementedError

    def render(self, ready: bool) -> bytes:
        self._ready = ready
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        gate = self._gate
        yield InfoMetricFamily(self._prefix + "build", "The release.", {"release": self._release})
        yield self.gauge("ready", "Whether /readyz answers 200.", int(self._ready))
        yield self.gauge("strangers", "Connections that have not authenticated.", gate.waiting)
        yield from self.own()
        yield self.counters(
            "strangers_dropped", "Strangers cut off.", "reason", ("crowded", "slow"), gate.dropped
        )

    def gauge(self, name: str, text: str, value: float) -> Metric:
        return GaugeMetricFamily(self._prefix + name, text, value)

    def counter(self, name: str, text: str, value: float) -> Metric:
        return CounterMetricFamily(self._prefix + name, text, value)

    def counters(
        self, name: str, text: str, label: str, values: Sequence[str], counts: Mapping[str, int]
    ) -> Metric:
        """Every series is there from the start, or `increase()` would miss its first event."""
        family = CounterMetricFamily(self._prefix + name, text, labels=[label])
        for value in values:
            family.add_metric([value], counts.get(value, 0))
        return family
