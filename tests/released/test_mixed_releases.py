"""The released code itself, taken from git, against today's: as the agents, and as the client."""

import json
import os

import pytest

from tests.client.cli.helpers import Cli
from tests.support.processes import AgentProcess, running
from tests.support.releases import released_code


@pytest.fixture(scope="module")
def old_code(tmp_path_factory):
    """The variable that makes a process import it."""
    return released_code(tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("old", ["agents", "client"])
def test_a_volumes_life_across_two_releases(old, old_code, tmp_path):
    agents = [AgentProcess(tmp_path / name) for name in "ab"]
    agents.append(AgentProcess(tmp_path / "c", agents[0].store, settings={"name": "second"}))
    cli, moved, data = Cli(tmp_path / "volume"), Cli(tmp_path / "moved"), os.urandom(2**20)
    for party in agents if old == "agents" else (cli, moved):
        party.env |= old_code
    with running(*agents[:2]):
        init = ("init", "--size=2MiB", *(f"--agent={agent.invite()}" for agent in agents[:2]))
        with cli.started(*init) as process:
            said = process.communicate()[1]
        assert process.returncode == 0, said
        assert b"too old to keep mirrors" in said if old == "agents" else not said
        cli("put", "-", "/file", input=data)
        with agents[2]:
            cli("agents", "add", agents[2].invite())
            cli("key", "export", tmp_path / "key")
            cli("checkpoint")
            assert json.loads(moved("restore", "--key", tmp_path / "key", "--json").stdout)[
                "took_over"
            ]
            assert moved("cat", "/file").stdout == data
            warnings = " ".join(json.loads(moved("doctor", "--json").stdout)["warnings"])
    # Each side's warning also shows that the other really ran the released code, or today's.
    assert ("too old" if old == "agents" else "+wire") in warnings
    assert not any("violation" in agent.log.read_text() for agent in agents)
