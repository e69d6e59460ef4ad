"""The end of the control socket that found the volume locked."""

import asyncio
import contextlib
import dataclasses
import json
from pathlib import Path
from typing import TypeVar

from twinveil import TwinveilError, VolumeLockedError
from twinveil.service.control import wire
from twinveil.service.requests import Request
from twinveil_protocol.support import awake

T = TypeVar("T")


class RequestFailedError(TwinveilError):
    """The command that has the volume open reported an error, or ended before it answered."""


async def ask_holder(folder: Path, passphrase: str, request: Request[T], timeout: float) -> T:
    """`timeout` is for the greeting. The request itself runs under the holder's time-out."""
    asked = {"name": type(request).__name__, "fields": dataclasses.asdict(request)}
    body = json.dumps(asked).encode()
    if wire.PROOF_BYTES + len(body) > wire.MOST_REQUEST_BYTES:
        raise ValueError("the arguments are too long")
    with contextlib.ExitStack() as stack:
        try:
            async with awake.timeout(timeout):
                with wire.socket_address(folder) as address:
                    reader, writer = await asyncio.open_unix_connection(address)
                stack.callback(writer.close)
                salt, challenge = await _greeting(reader, folder)
        except (OSError, EOFError, ValueError, LookupError, TypeError):
            raise VolumeLockedError(
                f"the volume in {folder} is open elsewhere, in a program that takes no requests now"
            ) from None
        key = wire.derive_key(passphrase, salt)
        try:
            await wire.send(writer, wire.proof(key, challenge, body) + body)
            reply = json.loads(await wire.receive(reader, wire.MOST_REPLY_BYTES))
        except (OSError, EOFError):
            raise RequestFailedError(
                "the command that held the volume ended before it answered: run this one again"
            ) from None
    if "error" in reply:
        error = RequestFailedError(reply["error"])
        error.exit_code = reply["exit_code"]
        raise error
    result: T = wire.result_codec(request).validate_python(reply["result"])
    return result


async def _greeting(reader: asyncio.StreamReader, folder: Path) -> tuple[bytes, bytes]:
    greeting = json.loads(await wire.receive(reader, wire.MOST_REQUEST_BYTES))
    if greeting["version"] != wire.VERSION:
        raise VolumeLockedError(
            f"the volume in {folder} is open in another release of Twinveil: use that release, or "
            "start the command that holds the volume again"
        )
    return bytes.fromhex(greeting["salt"]), bytes.fromhex(greeting["challenge"])
