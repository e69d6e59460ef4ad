"""Rule 1: neither end agrees to compression, under which a frame's size would show its content."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
from aiohttp import web

from twinveil_agent.config import Config
from twinveil_agent.server.listener import serve
from twinveil_protocol.crypto.identity import Identity
from twinveil_protocol.transport.tls import server_context
from twinveil_protocol.transport.websocket import ROUTE, TlsDialer

CLIENT, SERVER = Identity.from_seed(b"c" * 32), Identity.from_seed(b"s" * 32)


def test_an_agent_declines_compression(tmp_path):
    async def agreed():
        async with (
            serve(Config(store=tmp_path.as_uri(), listen="127.0.0.1:0")) as running,
            aiohttp.ClientSession() as http,
            http.ws_connect(f"wss://{running.address}{ROUTE}", ssl=False, compress=15) as socket,
        ):
            return socket.compress

    assert not asyncio.run(agreed())


def test_a_dialler_offers_no_compression():
    offers = []

    async def note(request):
        offers.append(request.headers.get("Sec-WebSocket-Extensions"))
        await (socket := web.WebSocketResponse()).prepare(request)
        await socket.receive()
        return socket

    async def dial():
        app, tls = web.Application(), server_context(SERVER)
        app.add_routes([web.get(ROUTE, note)])
        tls.load_verify_locations(cadata=CLIENT.certificate)
        async with AsyncExitStack() as stack:
            await (runner := web.AppRunner(app)).setup()
            stack.push_async_callback(runner.cleanup)
            await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
            address = f"127.0.0.1:{runner.addresses[0][1]}"
            await (await TlsDialer(CLIENT)(address, SERVER.certificate)).close()

    asyncio.run(dial())
    assert offers == [None]
