import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.client.frontends.nbd.volumes import create
from tests.support.processes import AgentProcess, running_agents


@pytest.fixture
def path() -> Iterator[Path]:
    """For a socket, whose path must be shorter than `tmp_path` may be."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "nbd.sock")


@pytest.fixture(scope="session")
def nbd_agents(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[AgentProcess]]:
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents


@pytest.fixture(scope="session")
def volume(tmp_path_factory: pytest.TempPathFactory, nbd_agents: list[AgentProcess]) -> Path:
    """Shared, so a test may assume nothing of its contents."""
    return create(tmp_path_factory.mktemp("nbd") / "volume", nbd_agents, 2**22)
