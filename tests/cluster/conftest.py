"""One Dask cluster and one pair of agents for all of these tests."""

from contextlib import ExitStack

import pytest

from tests.cluster.rig import Rig
from tests.support.processes import running_agents


@pytest.fixture(scope="session")
def cluster_agents(tmp_path_factory):
    with running_agents(tmp_path_factory.mktemp("agents")) as agents:
        yield agents


@pytest.fixture(scope="session")
def shared_rig(tmp_path_factory, cluster_agents):
    with ExitStack() as stack:
        yield Rig(tmp_path_factory.mktemp("dask"), cluster_agents, stack)


@pytest.fixture
def rig(shared_rig):
    shared_rig.make_whole()
    return shared_rig
