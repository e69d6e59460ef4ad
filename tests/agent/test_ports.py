"""The admin routes, and the bounds on callers who have not authenticated."""

import asyncio
import contextlib
import socket
import ssl

import aiohttp
import pytest
import uvloop

from tests.agent.helpers import ADMIN, create, events, get, metric
from tests.support.processes import AgentProcess, wait_until
from twinveil_agent.config import Config
from twinveil_agent.server.agent import Agent
from twinveil_agent.server.listener import serve
from twinveil_agent.stores import StoreError
from twinveil_protocol.crypto.identity import Identity, fingerprint
from twinveil_protocol.serving.gate import Gate
from twinveil_protocol.serving.readiness import CACHE_SECONDS, Readiness
from twinveil_protocol.transport.websocket import TlsDialer, dial_as_stranger
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import LinkError
from twinveil_protocol.wire.codec import decode, encode


def config(folder, **more):
    return Config(store=folder.as_uri(), listen="127.0.0.1:0", **more)


def test_routes_and_a_lost_store(tmp_path):
    with AgentProcess(tmp_path, settings=ADMIN) as agent:
        agent.store.rename(tmp_path / "unmounted")
        assert get(agent, "/readyz") == (503, "store unavailable\n")
        assert get(agent, "/healthz") == (200, "ok\n")
        assert get(agent, "/twinveil")[0] == 404
        assert metric(agent, "ready") == 0
        assert events(agent, "store unavailable")


def test_readiness_is_cached_shared_and_recovers():
    clock, tries = [0], []

    async def try_store():
        tries.append(None)
        await asyncio.sleep(0)
        if len(tries) == 2:
            raise StoreError("down")

    async def scenario():
        readiness = Readiness("store", try_store, StoreError, lambda: clock[0])
        assert await readiness.state() == "starting"
        readiness.phase = "ready"
        for expected in ("ready", "store unavailable", "ready"):
            assert set(await asyncio.gather(*(readiness.state() for _ in range(9)))) == {expected}
            clock[0] += CACHE_SECONDS
        assert len(tries) == 3

    asyncio.run(scenario())


def test_a_stopping_agent_is_healthy_but_not_ready(tmp_path, monkeypatch):
    answers = []

    async def scenario():
        async def ask(path):
            async with aiohttp.request("GET", f"http://{running.admin_address}{path}") as response:
                answers.append((response.status, await response.text()))

        async def slow_to_end(*_):
            begun.set()
            try:
                await asyncio.Event().wait()
            finally:
                await ask("/readyz")
                await ask("/healthz")

        begun = asyncio.Event()
        monkeypatch.setattr(Agent, "serve", slow_to_end)
        async with serve(config(tmp_path, **ADMIN)) as running:
            await ask("/readyz")
            pin = fingerprint(running.agent.registry.identity.certificate)
            channel = await dial_as_stranger(running.address, pin)
            await begun.wait()
        await channel.close()

    uvloop.run(scenario())
    assert answers == [(200, "ready\n"), (503, "stopping\n"), (200, "ok\n")]


def test_idle_strangers_are_bounded_and_lock_nobody_out(tmp_path):
    settings = ADMIN | {"max_strangers": 4, "handshake_seconds": 30}
    with AgentProcess(tmp_path / "a", settings=settings) as agent, contextlib.ExitStack() as stack:
        wait_until(lambda: metric(agent, "strangers") == 0, "the port check to be gone")
        links = []
        for _ in range(20):
            links.append(stack.enter_context(socket.create_connection(("127.0.0.1", agent.port))))
        assert [link.recv(1) for link in links[:16]] == [b""] * 16
        assert metric(agent, "strangers") == 4
        assert metric(agent, "strangers_dropped_total", reason="crowded") >= 16
        with create(tmp_path / "v", agent.invite()) as volume:
            assert volume.read_block(0) == bytes(1024)
        agent.stop()


def test_a_stranger_has_one_deadline_at_every_stage_and_a_client_has_none(tmp_path):
    async def scenario():
        async with serve(config(tmp_path, handshake_seconds=1.5)) as running:
            registry, client = running.agent.registry, Identity.from_seed(b"c" * 32)
            await registry.invite(running.address, bytes(16))
            await registry.enrol(bytes(16), client.certificate)
            running.agent.settings.trust(client.certificate)
            pin, dial = registry.identity.certificate, TlsDialer(client)
            greeted = await dial(running.address, pin)
            await greeted.send(encode(m.Hello()))
            await greeted.receive()

            tls = ssl.create_default_context(cadata=pin)
            tls.check_hostname, tls.verify_flags = False, ssl.VERIFY_DEFAULT
            host, port = running.address.split(":")
            raw = [await asyncio.open_connection(host, port, ssl=x) for x in (None, tls)]
            raw[1][1].write(b"GET /twinveil HTTP/1.1\r\n")
            silent = [
                await dial_as_stranger(running.address, fingerprint(pin)),
                await dial(running.address, pin),
            ]
            for reader, writer in raw:
                assert await reader.read() == b""
                writer.close()
            for channel in silent:
                with pytest.raises(LinkError):
                    await channel.receive()
                await channel.close()
            await greeted.send(encode(m.Ping(op=1)))
            assert decode(await greeted.receive()) == m.Done(op=1)
            await greeted.close()

    uvloop.run(scenario())


def test_the_host_with_the_most_strangers_loses_one_first():
    async def scenario():
        gate = Gate(3, 30)
        async with gate.opened("127.0.0.1:0", asyncio.Protocol) as address:
            first = await asyncio.open_connection(*address.split(":"))
            while not gate.waiting:
                await asyncio.sleep(0)
            next(iter(gate._strangers.values())).host = "another host"
            crowd = [await asyncio.open_connection(*address.split(":")) for _ in range(5)]
            assert [await reader.read() for reader, _ in crowd[:3]] == [b""] * 3
            assert not first[0].at_eof()
        for _, writer in (first, *crowd):
            writer.close()

    uvloop.run(scenario())
