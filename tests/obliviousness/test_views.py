"""The real code passes every check, on every kind of volume."""

from functools import lru_cache

import pytest

from tests.obliviousness.experiments import EXPERIMENTS
from tests.obliviousness.scripts import HELD_SECONDS
from tests.obliviousness.setups import SETUPS
from tests.obliviousness.workloads import K

# Peels and tweaks exist only between two clouds.
_TWO_CLOUDS_ONLY = {"uniform_peels", "tweaks_never_repeat"}


@lru_cache(maxsize=len(EXPERIMENTS))
def recorded(setup, experiment):
    return EXPERIMENTS[experiment].record(SETUPS[setup])


def cases():
    for name, setup in SETUPS.items():
        for title, experiment in EXPERIMENTS.items():
            for check in experiment.checks:
                if setup.clouds == 2 or check.__name__ not in _TWO_CLOUDS_ONLY:
                    yield pytest.param(name, title, check, id=f"{name}-{title}-{check.__name__}")
        for check in (secrets_stay_free, delays_hold_answers_up):
            title = "coupled" if check is secrets_stay_free else "delayed"
            yield pytest.param(name, title, check, id=f"{name}-{title}-{check.__name__}")


def secrets_stay_free(runs):
    """Equal views would prove nothing if coupling made the runs equal underneath."""
    assert len({tuple(x.offsets[0] for x in run.transcript.namings) for run in runs}) == len(runs)
    blocks = {sum((names >= 0).sum() for names, _ in run.slot_maps.values()) for run in runs}
    assert max(blocks) > 1.5 * min(blocks)


def delays_hold_answers_up(runs):
    """Some bursts are held up whole and some in part, and answers still keep their order."""
    for run in runs:
        assert run.answers == sorted(run.answers)
        late = [end - start > HELD_SECONDS / 2 for _, start, end in run.answers[1:]]
        counts = {sum(late[first : first + K]) for first in range(0, len(late), K)}
        assert K in counts and counts - {0, K}


@pytest.mark.parametrize(("setup", "experiment", "check"), list(cases()))
def test_a_cloud_learns_nothing(setup, experiment, check):
    check(recorded(setup, experiment))
