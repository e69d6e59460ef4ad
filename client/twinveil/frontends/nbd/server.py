"""Accepts clients until it is told to stop or the volume stops, and then winds down."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from twinveil import TwinveilError, WrongContentsError
from twinveil.frontends.nbd.connection import Connection
from twinveil.frontends.nbd.device import BlockVolume, Device
from twinveil.frontends.nbd.wire import ProtocolError
from twinveil_protocol.support import awake

MOST_CONNECTIONS = 16
_GRACE_SECONDS = 30.0
_WATCH_SECONDS = 0.5


class Server:
    def __init__(
        self,
        volume: BlockVolume,
        *,
        read_only: bool,
        warn: Callable[[str], None],
        grace_seconds: float = _GRACE_SECONDS,
    ) -> None:
        if volume.status().contents == "files" and not read_only:
            raise WrongContentsError(
                "this volume holds files, and writing raw blocks to it would destroy them: "
                "give --read-only, or use another volume"
            )
        self._device = Device(volume, read_only, warn)
        self._warn = warn
        self._grace_seconds = grace_seconds
        self._connections: dict[Connection, asyncio.Task[None]] = {}
        self._stopping = asyncio.Event()

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, listener: socket.socket) -> None:
        """Serve until `stop`. If the volume stops first, raise its reason."""
        if listener.family == socket.AF_UNIX:
            accepting = await asyncio.start_unix_server(self._admit, sock=listener)
        else:
            accepting = await asyncio.start_server(self._admit, sock=listener)
        try:
            await self._until_stopping()
            accepting.close()
            await self._wind_down()
        finally:
            self.stop()
            accepting.close()
            for task in self._connections.values():
                task.cancel()
            await asyncio.gather(*self._connections.values(), return_exceptions=True)
            await self._device.abandon()

    async def _until_stopping(self) -> None:
        """The volume is watched, since a merge can stop it while no request is waiting."""
        while not self._stopping.is_set() and not await self._device.why_stopped():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), _WATCH_SECONDS)

    async def _wind_down(self) -> None:
        """The wait has an end, because an outage or a client that reads nothing need not."""
        self._device.shut_down()
        try:
            async with awake.timeout(self._grace_seconds):
                for connection in list(self._connections):
                    await connection.until_idle()
        except TimeoutError:
            if self._device.busy:
                raise TwinveilError(
                    f"stopped with requests unanswered after {self._grace_seconds:g} s. "
                    "Every write that was answered is durable"
                ) from None
        if error := await self._device.why_stopped():
            raise error

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._stopping.is_set():
            writer.close()
        elif len(self._connections) >= MOST_CONNECTIONS:
            self._warn(f"turned a client away: {MOST_CONNECTIONS} connections are open already")
            writer.close()
        else:
            connection = Connection(self._device, reader, writer)
            self._connections[connection] = asyncio.create_task(self._serve(connection))

    async def _serve(self, connection: Connection) -> None:
        try:
            await connection.run()
        except ProtocolError as error:
            self._warn(f"hung up on a client: {error}")
        finally:
            del self._connections[connection]
