"""What logs and metrics may show: no user, bucket, key or secret."""

import logging
from collections.abc import Iterator, Sized

from prometheus_client.core import Metric

from twinveil.frontends.s3.gateway import Gateway
from twinveil.frontends.s3.operations.routes import ROUTES
from twinveil.frontends.s3.wire.errors import CODES
from twinveil_protocol.serving import logs
from twinveil_protocol.serving.gate import Gate
from twinveil_protocol.serving.metrics import ServerMetrics


class JsonFormatter(logs.JsonFormatter):
    own = "twinveil"
    fields = ("release", "address", "admin_address", "count", "reason", "detail")

    def format(self, record: logging.LogRecord) -> str:
        """The volume's own warnings are of agents and checkpoints, and know of no file or user."""
        if record.name == self.own:
            given = {"msg": "volume warning", "args": (), "detail": record.getMessage()}
            record = logging.makeLogRecord(vars(record) | given)
        return super().format(record)


class Metrics(ServerMetrics):
    def __init__(self, gateway: Gateway, gate: Gate, connections: Sized, requests: Sized) -> None:
        super().__init__("twinveil_s3_", gate)
        self._gateway, self._connections, self._requests = gateway, connections, requests

    def own(self) -> Iterator[Metric]:
        gateway, names = self._gateway, [route.name for route in ROUTES]
        yield self.gauge("connections", "Connections of known users.", len(self._connections))
        yield self.gauge("running_requests", "Requests not yet answered.", len(self._requests))
        yield self.counters("requests", "Authorised requests.", "operation", names, gateway.calls)
        yield self.counters("errors", "Requests that failed.", "code", [*CODES], gateway.errors)
        moved = gateway.shared.object_bytes
        yield self.counters("object_bytes", "Objects' data.", "direction", ("in", "out"), moved)
