"""The operator's port: health, readiness and metrics, in plain HTTP. It changes nothing."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web

from twinveil_protocol.serving.gate import Gate
from twinveil_protocol.serving.metrics import CONTENT_TYPE, ServerMetrics
from twinveil_protocol.serving.readiness import Readiness

_CONNECTIONS = 32
_CONNECTION_SECONDS = 15


@contextlib.asynccontextmanager
async def admin_port(
    address: str, readiness: Readiness, metrics: ServerMetrics
) -> AsyncIterator[str]:
    async def answer(request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            response = web.Response(status=405, headers={"Allow": "GET, HEAD"})
        elif request.path == "/healthz":
            response = web.Response(text="ok\n")
        elif request.path == "/readyz":
            state = await readiness.state()
            response = web.Response(status=200 if state == "ready" else 503, text=state + "\n")
        elif request.path == "/metrics":
            body = metrics.render(ready=await readiness.state() == "ready")
            response = web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})
        else:
            response = web.Response(status=404, text="try /healthz, /readyz or /metrics\n")
        response.force_close()  # or the gate would cut a kept connection in mid-request
        return response

    server = web.Server(answer, access_log=None)
    try:
        async with Gate(_CONNECTIONS, _CONNECTION_SECONDS).opened(address, server) as bound:
            yield bound
    finally:
        await server.shutdown(1)
