"""Channels as WebSockets over TLS, with nothing compressed."""

import asyncio
import contextlib
import ssl
from http import HTTPStatus
from typing import TYPE_CHECKING

import aiohttp

from twinveil_protocol.crypto.identity import Identity
from twinveil_protocol.support import awake, descriptors
from twinveil_protocol.transport.proxies import Proxy, proxy_for
from twinveil_protocol.transport.resolver import Resolver
from twinveil_protocol.transport.tls import Meter, client_context
from twinveil_protocol.wire.address import split_address
from twinveil_protocol.wire.channel import Channel, LinkError, ProtocolError
from twinveil_protocol.wire.limits import MAX_MESSAGE_BYTES

if TYPE_CHECKING:
    from aiohttp import web

ROUTE = "/twinveil"
_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 1


class WebSocketChannel:
    def __init__(
        self,
        socket: "aiohttp.ClientWebSocketResponse | web.WebSocketResponse",
        owner: aiohttp.ClientSession | None = None,
        proxy: Proxy | None = None,
    ) -> None:
        self._socket = socket
        self._owner = owner
        self._title = f"the connection through {proxy.title}" if proxy else "the connection"

    async def send(self, frame: bytes) -> None:
        try:
            await self._socket.send_bytes(frame)
        except (aiohttp.ClientError, OSError, RuntimeError) as error:
            raise LinkError(f"{self._title} was lost") from error

    async def receive(self) -> bytes:
        try:
            frame = await self._socket.receive()
        except (aiohttp.ClientError, OSError, RuntimeError) as error:
            raise LinkError(f"{self._title} was lost") from error
        if isinstance(frame.data, bytes):
            return frame.data
        if frame.type is aiohttp.WSMsgType.TEXT or isinstance(frame.data, aiohttp.WebSocketError):
            raise ProtocolError("a frame is oversized or malformed")
        raise LinkError(f"{self._title} was closed")

    async def close(self) -> None:
        try:
            with contextlib.suppress(aiohttp.ClientError, OSError, RuntimeError):
                async with asyncio.timeout(_CLOSE_SECONDS):
                    await self._socket.close()
        finally:
            if self._owner is not None:
                await self._owner.close()


class TlsDialer:
    def __init__(self, identity: Identity, meter: Meter | None = None) -> None:
        self._identity = identity
        self._meter = meter
        self._contexts: dict[bytes, ssl.SSLContext] = {}

    async def __call__(self, address: str, certificate: bytes) -> Channel:
        if certificate not in self._contexts:
            self._contexts[certificate] = client_context(self._identity, certificate, self._meter)
        return await _dial(address, self._contexts[certificate])


async def dial_as_stranger(address: str, fingerprint: bytes) -> Channel:
    """Connect with no identity of our own, to enrol with the agent that an invite pins."""
    return await _dial(address, aiohttp.Fingerprint(fingerprint))


async def _dial(address: str, tls: ssl.SSLContext | aiohttp.Fingerprint) -> Channel:
    try:
        split_address(address)
    except ValueError as error:
        raise LinkError(str(error)) from None
    proxy = proxy_for(address)
    descriptors.reserve_standard()
    connector = aiohttp.TCPConnector(resolver=Resolver())
    session = aiohttp.ClientSession(connector=connector, middlewares=(_refuse_redirects,))
    try:
        async with awake.timeout(_CONNECT_SECONDS):
            socket = await session.ws_connect(
                f"wss://{address}{ROUTE}",
                ssl=tls,
                compress=0,
                max_msg_size=MAX_MESSAGE_BYTES + 1,
                proxy=f"http://{proxy.address}" if proxy else None,
                proxy_headers=proxy.headers if proxy else None,
            )
    except BaseException as error:
        await session.close()
        if not isinstance(error, aiohttp.ClientError | OSError):
            raise
        if proxy is None:
            raise LinkError(_explain(error)) from error
        # aiohttp's error holds the request's headers, and so the proxy's password.
        raise LinkError(_explain_through(proxy, error)) from None
    if (raw := socket.get_extra_info("socket")) is not None:
        descriptors.keep_from_children(raw.fileno())
    return WebSocketChannel(socket, session, proxy)


async def _refuse_redirects(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """An agent must not be able to point us at another host, or at one without TLS."""
    response = await send(request)
    if response.status != 101:
        response.close()
        raise aiohttp.ClientError(f"it answered with HTTP status {response.status}")
    return response


def _explain(error: Exception) -> str:
    if isinstance(error, aiohttp.ServerFingerprintMismatch | ssl.SSLCertVerificationError):
        return "what answers there has another identity than the pinned one"
    if isinstance(error, TimeoutError):
        return "connecting timed out"
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"cannot connect ({error.os_error.strerror or type(error.os_error).__name__})"
    if isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientOSError):
        return "it hung up during the handshake, as an agent does that does not know this identity"
    if isinstance(error, aiohttp.ClientResponseError):  # its text quotes the raw answer
        return "what answers there does not speak the protocol"
    return f"the handshake failed ({error})"


def _explain_through(proxy: Proxy, error: Exception) -> str:
    if isinstance(error, aiohttp.ClientProxyConnectionError | aiohttp.ClientConnectorDNSError):
        reason = error.os_error.strerror or type(error.os_error).__name__
        return f"cannot connect to {proxy.title} ({reason})"
    if isinstance(error, aiohttp.ClientHttpProxyError):
        if error.status != HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            return f"{proxy.title} did not open a tunnel to it (HTTP status {error.status})"
        if proxy.headers:
            return f"{proxy.title} refused the user name and password (HTTP status 407)"
        return f"{proxy.title} wants a user name and password in its URL (HTTP status 407)"
    hung_up = isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientOSError)
    if hung_up and not isinstance(error, ssl.SSLError):
        return f"either {proxy.title} hung up, or the agent does not know this identity"
    return f"through {proxy.title}, {_explain(error)}"
