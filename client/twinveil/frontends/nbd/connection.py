"""One client: its handshake, and then requests that start and are answered in arrival order.

A change is durable before it is answered. That is all that FUA asks, and a flush is done as soon
as its turn to be answered comes.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from twinveil.frontends.nbd.allowance import Allowance
from twinveil.frontends.nbd.device import Device, Outcome
from twinveil.frontends.nbd.export import Export
from twinveil.frontends.nbd.handshake import Handshake
from twinveil.frontends.nbd.parser import Parser, Request
from twinveil.frontends.nbd.wire import (
    GREETING,
    MAX_PAYLOAD_BYTES,
    Command,
    Errno,
    simple_reply,
    structured_read_reply,
)
from twinveil_protocol.support import awake
from twinveil_protocol.support.concurrency import Signal, together

T = TypeVar("T")

_HANDSHAKE_SECONDS = 30
_RECEIVE_BYTES = 2**18
_MOST_REQUESTS = 2048
_BUFFER_BYTES = 2 * MAX_PAYLOAD_BYTES  # the pipeline must not run dry between the largest requests


class Connection:
    def __init__(
        self, device: Device, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._device = device
        self._reader = reader
        self._writer = writer
        self._parser = Parser()
        self._handshake = Handshake(device.describe)
        # Its own, so that a client that takes no replies holds up nobody else.
        self._buffered = Allowance(_BUFFER_BYTES)
        self._started: asyncio.Queue[tuple[Request, Outcome] | None] = asyncio.Queue()
        self._unanswered = 0
        self._answered = Signal()

    async def run(self) -> None:
        """Raises ProtocolError if the client breaks the rules. A client that vanishes is normal."""
        # So that `drain` waits for every byte, and hanging up loses no reply.
        self._writer.transport.set_write_buffer_limits(0)
        try:
            with contextlib.suppress(OSError, EOFError):
                async with awake.timeout(_HANDSHAKE_SECONDS):
                    export = await self._negotiate()
                if export is not None:
                    await together(self._start_requests(export), self._answer_requests())
        finally:
            self._writer.transport.abort()
            self._unanswered = 0
            self._answered.notify()

    async def until_idle(self) -> None:
        await self._answered.until(lambda: not self._unanswered)

    async def _receive(self, parse: Callable[[], T | None]) -> T:
        while (message := parse()) is None:
            if not (data := await self._reader.read(_RECEIVE_BYTES)):
                raise EOFError
            self._parser.feed(data)
        return message

    async def _send(self, data: bytes) -> None:
        if self._writer.is_closing():  # uvloop would raise RuntimeError
            raise ConnectionResetError
        self._writer.write(data)
        await self._writer.drain()

    async def _negotiate(self) -> Export | None:
        handshake = self._handshake
        await self._send(GREETING)
        while not handshake.over:
            await self._send(handshake.answer(await self._receive(self._parser.next_in_handshake)))
        return handshake.export

    async def _start_requests(self, export: Export) -> None:
        """A write starts only when all its data is here, so that its slices go at a read's pace."""
        with contextlib.suppress(EOFError):
            while True:
                request = await self._receive(self._parser.next_request)
                if request.command == Command.DISC:
                    break
                self._unanswered += 1
                request = export.without_padding(request)
                await self._buffered.take(_weight(request))
                error = export.refusal(request)
                outcome = Outcome(error) if error else await self._device.start(request)
                self._started.put_nowait((replace(request, data=b""), outcome))
        self._started.put_nowait(None)

    async def _answer_requests(self) -> None:
        while started := await self._started.get():
            request, outcome = started
            await outcome.wait()
            await self._send(self._reply(request, outcome.error))
            for piece in () if outcome.error else outcome.pieces:
                await self._send(piece)
            outcome.pieces.clear()
            self._buffered.give_back(_weight(request))
            self._unanswered -= 1
            self._answered.notify()

    def _reply(self, request: Request, error: Errno) -> bytes:
        if self._handshake.structured and request.command == Command.READ:
            return structured_read_reply(request.cookie, error, request.offset, request.length)
        return simple_reply(request.cookie, error)


def _weight(request: Request) -> int:
    """A trim holds no data, but weighs as much as a write, or its pace would give it away."""
    return min(max(request.length, _BUFFER_BYTES // _MOST_REQUESTS), MAX_PAYLOAD_BYTES)
