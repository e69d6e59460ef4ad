"""The gateway's ports, their limits, and an orderly stop."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from twinveil import TwinveilError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.frontends.s3.gateway import Gateway
from twinveil.frontends.s3.options import Options
from twinveil.frontends.s3.reporting import Metrics
from twinveil.frontends.s3.wire.answer import Answer
from twinveil.frontends.s3.wire.body import SILENCE_SECONDS
from twinveil.frontends.s3.wire.errors import S3Error
from twinveil.frontends.s3.wire.request import MOST_HEADER_BYTES, MOST_LINE_BYTES
from twinveil_protocol.serving.admin import admin_port
from twinveil_protocol.serving.gate import Gate
from twinveil_protocol.serving.readiness import Readiness

log = logging.getLogger(__name__)

_MOST_STRANGERS = 256
_STRANGER_SECONDS = 15
_MOST_HEADERS = 128
_BUFFER_BYTES = 2**16
_STOP_SECONDS = 10
_SWEEP_SECONDS = 600


class Running(NamedTuple):
    url: str
    admin_address: str | None


class _Connection(web.RequestHandler):
    """Answers in S3's form what aiohttp itself refuses."""

    def __init__(self, server: web.Server, admitted: set[web.RequestHandler]) -> None:
        self._admitted = admitted
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,  # an object's Content-Encoding is not ours to undo
            keepalive_timeout=SILENCE_SECONDS,
            max_line_size=MOST_LINE_BYTES,
            max_field_size=MOST_HEADER_BYTES,
            max_headers=_MOST_HEADERS,
            read_bufsize=_BUFFER_BYTES,
        )

    def connection_lost(self, exc: BaseException | None) -> None:
        self._admitted.discard(self)
        super().connection_lost(exc)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status != 400:
            return super().handle_error(request, status, exc, message)
        error = S3Error("InvalidRequest", "The request is not well-formed HTTP.")
        if isinstance(exc, LineTooLong) or "Too many headers" in (message or ""):
            error = S3Error("RequestHeaderSectionTooLarge")
        response = Answer(request).refusal(error)
        response.force_close()
        return response


class _Server:
    def __init__(self, catalogue: Catalogue, options: Options) -> None:
        self._options = options
        self._gateway = Gateway(catalogue, options.pad_to_bytes, options.domain)
        self._gate = Gate(_MOST_STRANGERS, _STRANGER_SECONDS, options.tls)
        self._readiness = Readiness("volume", self._gateway.probe, TwinveilError)
        self._admitted: set[web.RequestHandler] = set()
        self._requests: set[asyncio.Task[web.StreamResponse]] = set()

    async def _answer(self, http: web.BaseRequest) -> web.StreamResponse:
        task = asyncio.create_task(self._gateway.answer(http, partial(self._admit, http.protocol)))
        self._requests.add(task)
        task.add_done_callback(self._requests.discard)
        response = await task
        if http.protocol not in self._admitted or self._readiness.phase != "ready":
            response.force_close()
        return response

    def _admit(self, connection: web.RequestHandler) -> None:
        if self._readiness.phase != "ready":
            raise S3Error("ServiceUnavailable", "The gateway is stopping.")
        if connection not in self._admitted and connection.transport is not None:
            if len(self._admitted) >= self._options.most_connections:
                raise S3Error("SlowDown")
            self._admitted.add(connection)
            self._gate.let_in(connection)

    async def _sweep(self) -> None:
        seconds = self._options.upload_expiry_seconds
        while True:
            try:
                await self._gateway.expire_uploads(seconds)
            except Exception:
                log.exception("cannot expire uploads")
            await asyncio.sleep(min(_SWEEP_SECONDS, seconds / 4))

    async def _stop(self, server: web.Server, sweeping: asyncio.Task[None]) -> None:
        """Requests get a while to finish. One that is then cut off has changed nothing, or all."""
        try:
            if self._requests:
                await asyncio.wait(self._requests, timeout=_STOP_SECONDS)
        finally:
            for task in (tasks := [sweeping, *self._requests]):
                task.cancel()
            await asyncio.wait(tasks)
            server.pre_shutdown()
            await server.shutdown(1)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Running]:
        options, admin = self._options, None
        async with contextlib.AsyncExitStack() as stack:
            if options.admin_address is not None:  # first, so that it answers during the stop
                metrics = Metrics(self._gateway, self._gate, self._admitted, self._requests)
                port = admin_port(options.admin_address, self._readiness, metrics)
                admin = await stack.enter_async_context(port)
            server = web.Server(self._answer)
            stack.push_async_callback(self._stop, server, asyncio.create_task(self._sweep()))
            port = self._gate.opened(options.address, partial(_Connection, server, self._admitted))
            address = await stack.enter_async_context(port)
            self._readiness.phase = "ready"
            facts = {"release": version("twinveil"), "address": address, "admin_address": admin}
            log.info("listening", extra=facts)
            try:
                yield Running(f"{'https' if options.tls else 'http'}://{address}", admin)
            finally:
                self._readiness.phase = "stopping"
                log.info("stopping")


def serving(
    catalogue: Catalogue, options: Options
) -> contextlib.AbstractAsyncContextManager[Running]:
    """Serve for as long as the context lasts."""
    return _Server(catalogue, options).running()
