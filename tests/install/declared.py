"""What pyproject.toml says that Twinveil needs."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

CHECKOUT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
EXTRAS = PYPROJECT["project"]["optional-dependencies"]
# The others are for a checkout, and are installed from the lock.
USERS_EXTRAS = sorted(EXTRAS.keys() - {"bench", "dev"})


def requirements(extras):
    """Those of the build, of a plain install, and of these extras."""
    lines = [*PYPROJECT["build-system"]["requires"], *PYPROJECT["project"]["dependencies"]]
    lines += [line for extra in extras for line in EXTRAS[extra]]
    return [x for x in map(Requirement, lines) if x.name != "twinveil"]


def lower_bounds():
    """A pin for each range that a user meets, at the oldest version that it allows."""
    pins = []
    for requirement in requirements(USERS_EXTRAS):
        bounds = [x.version for x in requirement.specifier if x.operator in (">=", "==")]
        assert len(bounds) == 1, f"{requirement} needs one lower bound"
        pins.append(f"{requirement.name}=={bounds[0]}")
    return pins
