import gc
import os
import random
import stat
from collections.abc import Sequence
from pathlib import Path

from tests.client.cli.helpers import PASSPHRASE
from tests.support.processes import AgentProcess
from twinveil import Volume
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

BLOCK = 1024


def create(folder: Path, agents: Sequence[AgentProcess], size: int) -> Path:
    invites = [agent.invite() for agent in agents]
    Volume.create(folder, size, BLOCK, agents=invites, passphrase=PASSPHRASE).close()
    return folder


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)


def free_blocks(fs: TwinveilFileSystem) -> int:
    return fs._call(lambda catalogue: catalogue.space.free_blocks)


def free_at_first(fs: TwinveilFileSystem) -> int:
    """Once the files that earlier tests left to the collector have given theirs back."""
    gc.collect()
    return free_blocks(fs)


def snapshot(top: Path) -> dict[Path, tuple[int, int, object]]:
    """All that a round trip must keep."""
    found = {}
    for path in (top, *top.rglob("*")):
        status = path.lstat()
        data = os.readlink(path) if path.is_symlink() else None
        if stat.S_ISREG(status.st_mode):
            data = path.read_bytes()
        found[path.relative_to(top)] = (status.st_mode, status.st_mtime_ns, data)
    return found
