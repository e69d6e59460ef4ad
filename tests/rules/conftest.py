from functools import cache

import pytest

from twinveil_checksum import Checksum, TailSolver

_CHECKSUM, _SOLVER = cache(Checksum), cache(TailSolver)


@pytest.fixture(autouse=True)
def _tables_built_once(monkeypatch):
    """They follow from their keys alone, and each session would build them anew."""
    monkeypatch.setattr("twinveil.oram.crypto.codeword.Checksum", _CHECKSUM)
    monkeypatch.setattr("twinveil.oram.crypto.codeword.TailSolver", _SOLVER)
    monkeypatch.setattr("twinveil_agent.volume.session_context.Checksum", _CHECKSUM)
