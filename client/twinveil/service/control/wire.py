"""What both ends of the control socket agree on."""

import asyncio
import contextlib
import hashlib
import hmac
import os
import tempfile
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from twinveil.service.requests import Request

SOCKET_FILE = "control.sock"
VERSION = 1
PROOF_BYTES = 32
MOST_REQUEST_BYTES = 2**14
MOST_REPLY_BYTES = 2**26  # `check` may have to list every level of a large volume

_MOST_ADDRESS_BYTES = 100  # the kernel's limit is 104 or 108


@contextlib.contextmanager
def socket_address(folder: Path) -> Iterator[str]:
    """A path to the folder's socket that is short enough to bind or connect to."""
    if len(os.fsencode(folder / SOCKET_FILE)) <= _MOST_ADDRESS_BYTES:
        yield str(folder / SOCKET_FILE)
    elif os.path.isdir("/proc/self/fd"):
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield f"/proc/self/fd/{descriptor}/{SOCKET_FILE}"
        finally:
            os.close(descriptor)
    else:
        with tempfile.TemporaryDirectory() as short:
            os.symlink(folder, f"{short}/v")
            yield f"{short}/v/{SOCKET_FILE}"


async def send(writer: asyncio.StreamWriter, body: bytes) -> None:
    writer.write(len(body).to_bytes(4) + body)
    await writer.drain()


async def receive(reader: asyncio.StreamReader, most_bytes: int) -> bytes:
    """Raises EOFError or OSError if the other end has gone."""
    if (size_bytes := int.from_bytes(await reader.readexactly(4))) > most_bytes:
        raise ValueError(f"a control message may have {most_bytes} bytes, not {size_bytes}")
    return await reader.readexactly(size_bytes)


def derive_key(passphrase: str, salt: bytes) -> bytes:
    """Slow, so that neither the socket nor a proof is a cheap way to try guesses."""
    # Normalised as the volume does it, so that the same spellings open both.
    typed = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    return hashlib.scrypt(typed, salt=salt, n=2**16, r=8, p=1, maxmem=2**27, dklen=32)


def proof(key: bytes, challenge: bytes, request: bytes) -> bytes:
    return hmac.digest(key, challenge + request, "sha256")


def result_codec(request: Request[Any]) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(request.carry_out)["return"])
