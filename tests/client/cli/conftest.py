from collections.abc import Iterator

import pytest

from tests.client.cli.helpers import Cli
from tests.support.processes import AgentProcess, running_agents


@pytest.fixture(scope="session")
def cli_agents(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[AgentProcess]]:
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents


@pytest.fixture(scope="session")
def cli(tmp_path_factory: pytest.TempPathFactory, cli_agents: list[AgentProcess]) -> Cli:
    """A shared 3 MiB volume. Its agents stay up, which saves starting two for each command."""
    cli = Cli(tmp_path_factory.mktemp("cli") / "volume")
    invites = [f"--agent={agent.invite()}" for agent in cli_agents]
    cli("init", "--size", "3MiB", "--block-size", "12k", *invites)
    return cli
