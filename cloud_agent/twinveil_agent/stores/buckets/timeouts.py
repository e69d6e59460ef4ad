"""HTTP connections that time out when they stall, and never for being slow.

Both SDKs use urllib3, which sends a whole buffer within the time-out meant for connecting. It then
starts to wait for the answer while megabytes of the request are still queued in the kernel.
"""

import contextlib
import functools
import socket
from collections.abc import Mapping
from typing import Any

from urllib3.connection import HTTPConnection

CONNECT_SECONDS = 5
STALL_SECONDS = 15.0

_STEP_BYTES = 64 * 2**10
# A proxy may acknowledge this much of a request long before it has passed it on.
_BUFFERED_BYTES = 4 * 2**20
_EXTRA_STALLS_WHEN_BUFFERED = 2


class _StallTimedConnection(HTTPConnection):
    _request_bytes = 0

    def connect(self) -> None:
        super().connect()
        # Keeps the kernel's queue short, so that a send returns when the link has made progress.
        with contextlib.suppress(AttributeError, OSError):
            self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2 * _STEP_BYTES)

    def send(self, data: Any) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            super().send(data)
            return
        if self.sock is None:
            self.connect()
        self.sock.settimeout(STALL_SECONDS)
        view = memoryview(data)
        for start in range(0, len(view), _STEP_BYTES):
            super().send(view[start : start + _STEP_BYTES])
        self._request_bytes += len(view)

    def getresponse(self) -> Any:
        buffered = min(1, self._request_bytes / _BUFFERED_BYTES)
        self._request_bytes = 0
        self.timeout = STALL_SECONDS * (1 + _EXTRA_STALLS_WHEN_BUFFERED * buffered)
        return super().getresponse()


def with_stall_timeouts(pools: Mapping[str, type]) -> dict[str, type]:
    """Turn a pool manager's `pool_classes_by_scheme` into pools that time out only on a stall."""
    return {scheme: _stall_timed_pool(pool) for scheme, pool in pools.items()}


@functools.cache
def _stall_timed_pool(pool: Any) -> Any:
    plain = pool.ConnectionCls
    if issubclass(plain, _StallTimedConnection):
        return pool
    bases = (_StallTimedConnection,) if plain is HTTPConnection else (_StallTimedConnection, plain)
    return type(pool.__name__, (pool,), {"ConnectionCls": type(plain.__name__, bases, {})})
