"""A small CONNECT proxy on loopback, honest or not, that records all that passes through it."""

import asyncio
import contextlib
import threading

VARIABLES = ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "no_proxy", "NO_PROXY")


class ConnectProxy:
    """`routes` maps each address that it serves to a loopback port. It dials nothing else.

    `answer` replaces its reply to CONNECT. `tamper` changes each piece on its way to the caller.
    """

    def __init__(self):
        self.routes, self.login, self.answer, self.tamper = {}, None, None, bytes
        self.targets, self.up, self.down = [], bytearray(), bytearray()

    def __enter__(self):
        ready = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(ready),))
        self._thread.start()
        ready.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def route(self, address, to=None):
        self.routes[address] = int((to or address).rpartition(":")[2])

    async def _serve(self, ready):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        async with await asyncio.start_server(self._caller, "127.0.0.1", 0) as server:
            self.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            ready.set()
            await self._stop.wait()
            server.close()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()

    async def _caller(self, reader, writer):
        ended = contextlib.suppress(OSError, EOFError, asyncio.CancelledError)
        with ended, contextlib.closing(writer):
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            method, target, _ = head.split(" ", 2)
            self.targets.append(target)
            if self.answer is not None:
                writer.write(self.answer)
            elif self.login and f"Proxy-Authorization: Basic {self.login}\r\n" not in head:
                writer.write(b"HTTP/1.1 407 Who are you\r\nContent-Length: 0\r\n\r\n")
            elif method != "CONNECT" or target not in self.routes:
                writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
            else:
                theirs, onward = await asyncio.open_connection("127.0.0.1", self.routes[target])
                writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
                await asyncio.gather(
                    _relay(reader, onward, self.up, bytes),
                    _relay(theirs, writer, self.down, lambda piece: self.tamper(piece)),
                )


async def _relay(reader, writer, record, change):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while piece := await reader.read(2**16):
            record += piece
            writer.write(change(piece))
            await writer.drain()
