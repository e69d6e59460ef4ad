"""Calls in both directions over one socket.

A message is a 4-byte length and a msgpack list of a kind, a call's number, a name and arguments.
The call `name` goes to a method `on_name` of an object that the other end serves. Those methods are
called in the order of sending, each before the next message is read. One that returns an awaitable
is answered when that ends, and is cancelled if its caller is.
"""

import asyncio
import contextvars
import inspect
import itertools
import socket
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, Self, cast

import msgpack

from twinveil import errors
from twinveil.errors import TwinveilError, VolumeClosedError

LOST = (
    "the service that shares this volume has ended, or gave up on this process while it was "
    "stopped. What was acknowledged is safe: try again, and open files anew"
)
MOST_MESSAGE_BYTES = 2**32 - 1


class _Kind(IntEnum):
    TELL = 0  # a call with no answer
    ASK = 1
    CANCEL = 2
    RESULT = 3
    ERROR = 4


class Link(asyncio.Protocol):
    def __init__(self, most_bytes: int = MOST_MESSAGE_BYTES) -> None:
        self.most_bytes = most_bytes  # in a message that comes in
        self.context = contextvars.copy_context()  # in which the other end's calls run
        self.running: dict[int, asyncio.Future[Any]] = {}  # the other end's calls
        self.deaf = False  # to further calls
        self.heard_at = 0.0
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self._loop.create_future()
        self._why_lost = LOST
        self._transport: asyncio.Transport | None = None
        self._methods: dict[str, Callable[..., Any]] = {}
        self._asked: dict[int, asyncio.Future[Any]] = {}
        self._numbers = itertools.count()
        self._incoming, self._outgoing = bytearray(), list[bytes]()

    def serve(self, *handlers: object) -> Self:
        """These, and no longer those of before."""
        self._methods = {
            name[3:]: getattr(x, name) for x in handlers for name in dir(x) if name[:3] == "on_"
        }
        return self

    async def open(self, connection: socket.socket) -> Self:
        try:
            await self._loop.create_unix_connection(lambda: self, sock=connection)
        except BaseException:
            connection.close()
            raise
        return self

    # Calling

    def tell(self, name: str, *arguments: object) -> None:
        """It is dropped if the link is lost. If it fails at the other end, that ends the link."""
        self._send(_Kind.TELL, 0, name, arguments)

    async def ask(self, name: str, *arguments: object) -> Any:
        number, answer = self.begin(name, *arguments)
        try:
            return await answer
        finally:
            if self._asked.pop(number, None) is not None:
                self._send(_Kind.CANCEL, number, "", ())

    def begin(self, name: str, *arguments: object) -> tuple[int, asyncio.Future[Any]]:
        """A call that is not cancelled with its caller: its number, and its answer."""
        self.check_open()
        self._send(_Kind.ASK, number := next(self._numbers), name, arguments)
        self._asked[number] = answer = self._loop.create_future()
        return number, answer

    def check_open(self) -> None:
        if self.lost.done():
            raise VolumeClosedError(self._why_lost)

    def _send(self, kind: _Kind, number: int, name: str, value: object) -> None:
        if not self.lost.done():
            body = msgpack.packb([kind.value, number, name, value], unicode_errors="surrogatepass")
            self.send_raw(len(body).to_bytes(4), body)

    def send_raw(self, *pieces: bytes) -> None:
        """All that is sent in one turn of the loop is one write."""
        if not self._outgoing:
            self._loop.call_soon(self._flush)
        self._outgoing += pieces

    def _flush(self) -> None:
        pieces, self._outgoing = self._outgoing, []
        if pieces and self._transport is not None and not self._transport.is_closing():
            self._transport.write(b"".join(pieces))

    # Being called

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.heard_at, incoming = self._loop.time(), self._incoming
        incoming += data
        try:
            while len(incoming) >= 4 and not self.lost.done():
                if (size_bytes := int.from_bytes(incoming[:4])) > self.most_bytes:
                    raise ValueError(f"a message may have {self.most_bytes} bytes")
                if len(incoming) < 4 + size_bytes:
                    break
                body = incoming[4 : 4 + size_bytes]
                del incoming[: 4 + size_bytes]
                self._receive(*msgpack.unpackb(body, unicode_errors="surrogatepass"))
        except Exception as error:
            self.end(f"the link to the volume's service failed: {error}")

    def _receive(self, kind: int, number: int, name: str, value: Any) -> None:
        match _Kind(kind):
            case _Kind.TELL if name == "ending":
                self.close(*value)
            case _Kind.TELL if not self.deaf:
                self._call(name, value)
            case _Kind.ASK:
                self._answer(number, name, value)
            case _Kind.CANCEL if number in self.running:
                self.running[number].cancel()
            case _Kind.RESULT | _Kind.ERROR if number in self._asked:
                if (answer := self._asked.pop(number)).done():
                    return
                if kind == _Kind.RESULT:
                    answer.set_result(value)
                else:
                    answer.set_exception(_FORESEEN[name](value))

    def _call(self, name: str, arguments: list[Any]) -> Any:
        def call() -> Any:
            result = self._methods[name](*arguments)
            return asyncio.ensure_future(result) if inspect.isawaitable(result) else result

        if self.deaf:
            raise VolumeClosedError("the volume is closed")
        if name not in self._methods:
            raise ValueError("the program that holds the volume takes no such request")
        return self.context.copy().run(call)

    def _answer(self, number: int, name: str, arguments: list[Any]) -> None:
        try:
            result = self._call(name, arguments)
        except Exception as error:
            self._send(_Kind.ERROR, number, *_described(error))
            return
        if isinstance(result, asyncio.Future):
            self.running[number] = result
            result.add_done_callback(partial(self._answer_late, number))
        else:
            self._send(_Kind.RESULT, number, "", result)

    def _answer_late(self, number: int, work: asyncio.Future[Any]) -> None:
        self.running.pop(number, None)
        if work.cancelled():
            self._send(_Kind.ERROR, number, VolumeClosedError.__name__, "the volume is closed")
        elif (error := work.exception()) is not None:
            self._send(_Kind.ERROR, number, *_described(error))
        else:
            self._send(_Kind.RESULT, number, "", work.result())

    # Ending

    def end(self, why: str) -> None:
        """Close it, and tell the other end why."""
        self.tell("ending", why)
        self.close(why)

    def close(self, why: str = LOST) -> None:
        """The other end's calls are cancelled, and our own raise VolumeClosedError."""
        if self.lost.done():
            return
        self._flush()
        self._why_lost = why
        self.lost.set_result(None)
        if self._transport is not None:
            self._transport.close()
        for work in self.running.values():
            work.cancel()
        for answer in self._asked.values():
            if not answer.done():
                answer.set_exception(VolumeClosedError(why))

    @property
    def unsent_bytes(self) -> int:
        is_open = self._transport is not None and not self.lost.done()
        waiting = self._transport.get_write_buffer_size() if self._transport and is_open else 0
        return waiting + sum(map(len, self._outgoing))

    def connection_lost(self, _: Exception | None) -> None:
        self._transport = None
        self.close()


_FORESEEN: dict[str, type[Exception]] = {
    kind.__name__: kind
    for kind in (ValueError, OSError, *vars(errors).values())
    if isinstance(kind, type)
}


def _described(error: BaseException) -> tuple[str, str]:
    """As the nearest class that callers know, so that its exit code is the same."""
    for kind in type(error).__mro__:
        if _FORESEEN.get(kind.__name__) is kind:
            return kind.__name__, str(error)
    return TwinveilError.__name__, f"the request failed: {error}"
