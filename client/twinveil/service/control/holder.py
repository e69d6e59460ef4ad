"""The end of the control socket that has the volume open."""

import asyncio
import contextlib
import hmac
import json
import secrets
import socket
from collections.abc import AsyncIterator
from typing import Any

from pydantic import TypeAdapter

from twinveil import AsyncVolume, TwinveilError, WrongPassphraseError
from twinveil.errors import FAILURE, USAGE
from twinveil.service.control import wire
from twinveil.service.requests import BY_NAME, Request
from twinveil_protocol.support import awake
from twinveil_protocol.support.workers import in_thread

_MOST_CALLERS = 16
_REQUEST_SECONDS = 30


@contextlib.asynccontextmanager
async def serving(volume: AsyncVolume, passphrase: str) -> AsyncIterator[None]:
    """Take requests while the body runs. If it succeeds, those under way are finished first."""
    path, holder = volume.path / wire.SOCKET_FILE, _Holder(volume, passphrase)
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            # Some file systems have no sockets. Callers are then told that the volume is locked.
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)  # the lock is ours, so whoever made it is dead
                with wire.socket_address(volume.path) as address:
                    listener.bind(address)
                with contextlib.suppress(OSError):  # a caller needs the passphrase anyway
                    path.chmod(0o600)
                listener.listen()
                holder.start(listener)
            yield
            await holder.finish()
        finally:
            with contextlib.suppress(OSError):
                path.unlink()
            await holder.cancel()


class _Holder:
    def __init__(self, volume: AsyncVolume, passphrase: str) -> None:
        self._volume = volume
        self._passphrase = passphrase
        self._salt = secrets.token_bytes(16)
        self._key: asyncio.Future[bytes] | None = None  # most commands never have a caller
        self._acceptor: asyncio.Task[None] | None = None
        self._callers: set[asyncio.Task[None]] = set()

    def start(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        self._acceptor = asyncio.create_task(self._accept(listener))

    async def finish(self) -> None:
        if self._acceptor is not None:
            self._acceptor.cancel()
            await asyncio.wait([self._acceptor, *self._callers])

    async def cancel(self) -> None:
        for caller in self._callers:
            caller.cancel()
        await self.finish()

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            while len(self._callers) >= _MOST_CALLERS:
                await asyncio.wait(self._callers, return_when=asyncio.FIRST_COMPLETED)
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:  # out of descriptors, which may pass
                await asyncio.sleep(1)
                continue
            caller = asyncio.create_task(self._serve(connection))
            self._callers.add(caller)
            caller.add_done_callback(self._callers.discard)

    async def _serve(self, connection: socket.socket) -> None:
        with contextlib.suppress(OSError):
            reader, writer = await asyncio.open_unix_connection(sock=connection)
            with contextlib.closing(writer):
                reply = json.dumps(await self._reply(reader, writer)).encode()
                async with awake.timeout(_REQUEST_SECONDS):
                    await wire.send(writer, reply)
                    writer.close()
                    await writer.wait_closed()

    async def _reply(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> object:
        """Nothing that goes wrong with a request may end the holder's own work."""
        try:
            request = await self._proven_request(reader, writer)
            result = await self._until_hung_up(request, reader)
            return {"result": wire.result_codec(request).dump_python(result, mode="json")}
        except TwinveilError as error:
            return {"error": str(error), "exit_code": error.exit_code}
        except ValueError as error:
            return {"error": str(error), "exit_code": USAGE}
        except Exception as error:
            return {"error": f"the request failed: {error}", "exit_code": FAILURE}

    async def _proven_request(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Request[Any]:
        challenge = secrets.token_bytes(32)
        greeting = {"version": wire.VERSION, "salt": self._salt.hex(), "challenge": challenge.hex()}
        async with awake.timeout(_REQUEST_SECONDS):
            await wire.send(writer, json.dumps(greeting).encode())
            frame = await wire.receive(reader, wire.MOST_REQUEST_BYTES)
        proof, body = frame[: wire.PROOF_BYTES], frame[wire.PROOF_BYTES :]
        self._key = self._key or asyncio.ensure_future(
            in_thread(wire.derive_key, self._passphrase, self._salt)
        )
        if not hmac.compare_digest(proof, wire.proof(await self._key, challenge, body)):
            raise WrongPassphraseError(
                f"the passphrase does not open the volume in {self._volume.path}"
            )
        try:
            asked = json.loads(body)
            return TypeAdapter(BY_NAME[asked["name"]]).validate_python(asked["fields"])
        except (ValueError, LookupError, TypeError):
            raise ValueError("the command that holds the volume knows no such request") from None

    async def _until_hung_up(self, request: Request[Any], reader: asyncio.StreamReader) -> Any:
        work = asyncio.create_task(request.carry_out(self._volume))
        hang_up = asyncio.create_task(reader.read(1))
        try:
            await asyncio.wait([work, hang_up], return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                raise EOFError
            return work.result()
        finally:
            work.cancel()
            hang_up.cancel()
            await asyncio.gather(work, hang_up, return_exceptions=True)
