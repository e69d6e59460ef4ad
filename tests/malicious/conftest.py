from functools import cache

import pytest

from tests.malicious.patterns import PATTERNS, fill
from twinveil_checksum import Checksum, TailSolver

_CHECKSUM, _SOLVER = cache(Checksum), cache(TailSolver)


@pytest.fixture(autouse=True)
def _prepared(monkeypatch):
    """Tables follow from their keys alone, and building them anew would take a third of the run."""
    monkeypatch.setattr("twinveil.oram.crypto.codeword.Checksum", _CHECKSUM)
    monkeypatch.setattr("twinveil.oram.crypto.codeword.TailSolver", _SOLVER)
    monkeypatch.setattr("twinveil_agent.volume.session_context.Checksum", _CHECKSUM)
    # These are kept for all tests, so they must be made before any test plants a flaw.
    for clouds in (1, 2):
        for pattern in PATTERNS:
            fill(pattern, clouds)
