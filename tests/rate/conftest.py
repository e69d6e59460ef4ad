import pytest

from tests.support.processes import running_agents


@pytest.fixture(scope="session")
def agents(tmp_path_factory):
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents
