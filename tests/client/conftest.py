"""Volumes of files, for the tests of files/ and of the fsspec front end."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.client.cli.helpers import PASSPHRASE
from tests.client.files.helpers import create
from tests.client.files.memory import MemoryVolume
from tests.client.files.served import serve_here
from tests.support.processes import AgentProcess, running_agents
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem


@pytest.fixture(scope="session")
def file_agents(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[AgentProcess]]:
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents


@pytest.fixture(scope="session")
def folder(tmp_path_factory: pytest.TempPathFactory, file_agents: list[AgentProcess]) -> Path:
    """Of a shared volume, which stays open in this process."""
    return create(tmp_path_factory.mktemp("fs") / "volume", file_agents, 8 * 2**20)


@pytest.fixture(scope="session")
def shared_fs(folder: Path) -> Iterator[TwinveilFileSystem]:
    with TwinveilFileSystem(folder, passphrase=PASSPHRASE) as fs:
        yield fs


@pytest.fixture
def empty_fs(shared_fs: TwinveilFileSystem) -> TwinveilFileSystem:
    shared_fs.rm("/", recursive=True)
    return shared_fs


@pytest.fixture
def memory(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> MemoryVolume:
    """What a file system opens in place of a real volume."""
    (folder := tmp_path / "memory-volume").mkdir()
    volume = MemoryVolume(600, folder)
    serve_here(folder, monkeypatch, volume)
    return volume


@pytest.fixture
def quick_fs(memory: MemoryVolume) -> Iterator[TwinveilFileSystem]:
    with TwinveilFileSystem(memory.path, passphrase=PASSPHRASE) as fs:
        yield fs
