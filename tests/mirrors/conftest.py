import pytest

from tests.simulation.loads import share_tables


@pytest.fixture(autouse=True)
def _shared_tables(monkeypatch):
    share_tables(monkeypatch)
