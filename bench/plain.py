"""The baseline that hides no access pattern: AES-GCM blocks in a file, over the same kind of link.

Run as a module, it is the server. A write is synced before it is answered, as a volume's is.
"""

import asyncio
import contextlib
import json
import os
import sys
from collections import deque
from collections.abc import AsyncIterator, Iterable
from pathlib import Path

import msgpack
import uvloop
from aiohttp import web
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from bench.children import child
from bench.network import Link, Network, network
from bench.workload import BLOCK_BYTES, fill
from twinveil import Access
from twinveil_protocol.crypto.identity import Identity
from twinveil_protocol.support import durable
from twinveil_protocol.transport.tls import server_context
from twinveil_protocol.transport.websocket import ROUTE, TlsDialer, WebSocketChannel
from twinveil_protocol.wire.channel import Channel, LinkError

_NONCE_BYTES = 12
_SEALED_BYTES = _NONCE_BYTES + BLOCK_BYTES + 16


class PlainStore:
    """Calls are pipelined, a message for each, and answered in order."""

    def __init__(self, channel: Channel, block_count: int, cipher: AESGCM) -> None:
        self.block_count, self.block_size = block_count, BLOCK_BYTES
        self._channel = channel
        self._cipher = cipher
        self._sending = asyncio.Lock()
        self._awaited: deque[asyncio.Future[bytes]] = deque()

    async def listen(self) -> None:
        try:
            while True:
                frame = await self._channel.receive()
                self._awaited.popleft().set_result(frame)
        except LinkError as error:
            for future in self._awaited:
                future.set_exception(error)

    async def access(self, accesses: Iterable[Access]) -> list[bytes]:
        orders = [(x.block_id or 0, x.data and self._seal(x.block_id, x.data)) for x in accesses]
        answer = asyncio.get_running_loop().create_future()
        async with self._sending:
            self._awaited.append(answer)
            await self._channel.send(msgpack.packb(orders))
        blocks = zip(orders, msgpack.unpackb(await answer), strict=True)
        return [sealed and self._open(block, sealed) for (block, _), sealed in blocks]

    def _seal(self, block: int | None, data: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, data, (block or 0).to_bytes(8))

    def _open(self, block: int, sealed: bytes) -> bytes:
        return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], block.to_bytes(8))

    async def settle(self) -> None:
        pass


@contextlib.asynccontextmanager
async def plain_store(
    work: Path, link: Link, block_count: int = 2**12
) -> AsyncIterator[tuple[PlainStore, Network]]:
    """Full, and behind `link`. Its size makes no difference to an access."""
    seed, ours = os.urandom(32), Identity.from_seed(os.urandom(32))
    cipher, pinned = AESGCM(os.urandom(32)), Identity.from_seed(seed).certificate

    @contextlib.asynccontextmanager
    async def connected(address: str) -> AsyncIterator[PlainStore]:
        channel = await TlsDialer(ours)(address, pinned)
        store = PlainStore(channel, block_count, cipher)
        listener = asyncio.create_task(store.listen())
        try:
            yield store
        finally:
            listener.cancel()
            await channel.close()

    with child("bench.plain") as ask:
        port = ask([str(work / "plain-store"), seed.hex(), ours.certificate.hex()])
        async with connected(f"127.0.0.1:{port}") as store:
            await fill(store)
        with network([port], link) as routes:
            async with connected(routes.for_client[0]) as store:
                yield store, routes


def _answer(file: int, frame: bytes) -> bytes:
    orders, answers = msgpack.unpackb(frame), []
    for block, sealed in orders:
        if sealed:
            os.pwrite(file, sealed, block * _SEALED_BYTES)
        answers.append(b"" if sealed else os.pread(file, _SEALED_BYTES, block * _SEALED_BYTES))
    if any(sealed for _, sealed in orders):
        durable.sync(file)
    return bytes(msgpack.packb(answers))


async def _serve(path: str, seed: str, client: str) -> None:
    file = os.open(path, os.O_CREAT | os.O_TRUNC | os.O_RDWR, 0o600)
    tls = server_context(Identity.from_seed(bytes.fromhex(seed)))
    tls.load_verify_locations(cadata=bytes.fromhex(client))

    async def accept(request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        channel = WebSocketChannel(socket)
        with contextlib.suppress(LinkError):
            while True:
                await channel.send(_answer(file, await channel.receive()))
        return socket

    app = web.Application()
    app.router.add_get(ROUTE, accept)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    print(runner.addresses[0][1], flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    uvloop.run(_serve(*json.loads(sys.stdin.readline())))
