"""A few seeds of the simulation. `python -m tests.simulation.rates` runs many."""

from collections import Counter

from tests.simulation import rates


def test_data_and_checkpoints_are_exact_at_a_constant_rate():
    counts = sum(map(rates.run_seed, range(8)), Counter())
    for event in ("ticks", "takeovers", "bases beside accesses", "deltas beside accesses"):
        assert counts[event], event
    assert counts["client starts"] > 8 and counts["agent restarts"]
