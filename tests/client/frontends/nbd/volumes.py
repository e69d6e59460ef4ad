"""Real volumes for the server to open."""

from pathlib import Path

from tests.support.processes import AgentProcess
from twinveil import Volume

PASSPHRASE = "block device"


def create(folder: Path, agents: list[AgentProcess], size: int, block_size: int = 4096) -> Path:
    invites = [agent.invite() for agent in agents]
    Volume.create(folder, size, block_size, agents=invites, passphrase=PASSPHRASE).close()
    return folder
