"""Clients that run as processes of their own, to be killed or starved of disk."""

import asyncio
import itertools
import os
import random
import resource
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from twinveil import AsyncVolume, LocalStateError, Volume
from twinveil.state.database import SqliteDatabase
from twinveil.state.folder import Folder

_WRITERS = 4


def block_for(block: int, version: int, size: int) -> bytes:
    return random.Random(f"{block} {version}").randbytes(size)


def load(passphrase: str, folder: str, first_version: str) -> None:
    """Write for ever. Each block has one writer, so at most one of its writes is in doubt."""
    versions = itertools.count(int(first_version))

    async def write(volume: AsyncVolume, writer: int) -> None:
        while True:
            block = random.randrange(writer, volume.block_count, _WRITERS)
            version = next(versions)
            os.write(1, f"begun {block} {version}\n".encode())
            await volume.write_block(block, block_for(block, version, volume.block_size))
            os.write(1, f"acknowledged {block} {version}\n".encode())

    async def run() -> None:
        async with AsyncVolume.open(folder, passphrase=passphrase, timeout=120) as volume:
            await asyncio.gather(*(write(volume, writer) for writer in range(_WRITERS)))

    asyncio.run(run())


def full_disk(passphrase: str, folder: str) -> None:
    """Write version 1 of every block, on a disk that fills up on the way and is then cleared."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Volume.open(folder, passphrase=passphrase, timeout=1) as volume:
        room = Path(folder, "state.db-wal").stat().st_size + 2**19
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, hard))
        for block in range(volume.block_count):
            data = block_for(block, 1, volume.block_size)
            try:
                volume.write_block(block, data)
            except LocalStateError as error:
                print(error)
                resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
                volume.write_block(block, data)


def recover(passphrase: str, verb: str, source: str, folder: str, event: str, count: str) -> None:
    """Restore or salvage, and get SIGKILL just after the `count`th commit, rename or partition."""
    seen, renamed = itertools.count(1), []

    def happened(what: str) -> None:
        renamed.extend([what] * (what == "rename"))
        what += "-after-rename" * (what == "commit" and bool(renamed) and event != "commit")
        if what == event and next(seen) == int(count):
            os.kill(os.getpid(), signal.SIGKILL)

    def followed(method: Callable[..., None], what: str) -> Any:
        def call(*arguments: object) -> None:
            method(*arguments)
            happened(what)

        return call

    SqliteDatabase._commit = followed(SqliteDatabase._commit, "commit")  # type: ignore[method-assign]
    Folder.rename = followed(Folder.rename, "rename")  # type: ignore[method-assign]
    recovery = Volume.restore if verb == "restore" else Volume.salvage
    recovery(source, folder, passphrase=passphrase, progress=lambda *_: happened("partition"))


def command(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-P", __file__, name, *map(str, arguments)]


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
