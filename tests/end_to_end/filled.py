"""Small volumes whose blocks really are in the clouds, and a look at what the stores hold."""

import random
from collections.abc import Sequence
from pathlib import Path

from tests.client.cli.helpers import PASSPHRASE
from tests.support.processes import AgentProcess
from twinveil import Access, Tuning, Volume

BLOCK = 1024
BLOCKS = 128
LEVEL_HEADER = 64
_TUNING = Tuning(uploads=8, reads_per_merge=6, slack=6, peel_period=6, partitions=3)


def create(folder: Path, agents: str | Sequence[AgentProcess]) -> Volume:
    """With no mirrors or automatic checkpoints, so that damage lasts and a checkpoint ages."""
    invites = agents if isinstance(agents, str) else [agent.invite() for agent in agents]
    return Volume.create(
        folder,
        BLOCKS * BLOCK,
        BLOCK,
        agents=invites,
        passphrase=PASSPHRASE,
        tuning=_TUNING,
        mirror=False,
        checkpoints="manual",
    )


def reopen(folder: Path, timeout: float = 60) -> Volume:
    return Volume.open(folder, passphrase=PASSPHRASE, timeout=timeout)


def fill(volume: Volume, seed: int) -> bytes:
    """In small calls, since a block in flight stays in the stash."""
    data = random.Random(seed).randbytes(volume.size)
    for start in range(0, len(data), 8 * BLOCK):
        volume.pwrite(start, data[start : start + 8 * BLOCK])
    volume.settle()
    while not _every_cloud_holds_a_top(volume):  # by chance, one may hold next to nothing
        volume.access([Access(None)] * 8)
        volume.settle()
    assert volume.status().stash_blocks < BLOCKS * 3 // 4
    return data


def _every_cloud_holds_a_top(volume: Volume) -> bool:
    partitions = volume._volume._engine.state.partitions
    holders = {level.holder for partition in partitions for level in partition.levels if level.top}
    return len(holders) == volume.status().clouds


def checkpointed(
    folder: Path, key: Path, agents: str | Sequence[AgentProcess], *, used_since: bool
) -> bytes:
    """A closed volume and its recovery file. Returns its content as of the checkpoint."""
    with create(folder, agents) as volume:
        data = fill(volume, 1)
        volume.checkpoint()
        if used_since:
            fill(volume, 2)
    Volume.export_key(folder, key, passphrase=PASSPHRASE)
    return data


def content(folder: Path) -> bytes:
    with reopen(folder) as volume:
        return volume.pread(0, volume.size)


def volume_id(folder: Path) -> str:
    return Volume.inspect(folder, passphrase=PASSPHRASE).id


def stored_files(agents: Sequence[AgentProcess], volume: str, kind: str = "") -> list[Path]:
    """Of agents that store on disk."""
    paths = (path for agent in agents for path in (agent.folder / "store").rglob("*"))
    return sorted(x for x in paths if f"{volume}{kind}" in x.as_posix() and x.is_file())


def rot(path: Path) -> None:
    """Spoil every slot of a level."""
    data = path.read_bytes()
    path.write_bytes(data[:LEVEL_HEADER] + bytes(byte ^ 1 for byte in data[LEVEL_HEADER:]))
