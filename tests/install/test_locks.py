"""The locks fit pyproject.toml. If one of these fails, run `make lock`."""

import json
import re

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.install.declared import CHECKOUT, EXTRAS, PYPROJECT, requirements

LOCKS = CHECKOUT / "locks"
FETCHER = CHECKOUT / "infra/modules/boot/fetch_wheel.txt"
GROUPS = {k: list(map(Requirement, v)) for k, v in PYPROJECT["dependency-groups"].items()}
WANTED = {"twinveil": requirements(EXTRAS) + GROUPS.pop("build"), **GROUPS}


def pins(text):
    """Each name and version. A name has several versions if they differ between Pythons."""
    lines = [x for x in text.splitlines() if not x.startswith("#")]
    found = [re.fullmatch(r"([a-z0-9-]+)==([\w.]+)(?: ; [^/@]+)?", line) for line in lines]
    assert all(found), "a lock holds only names, versions and markers"
    return {match.groups() for match in found}


def misfits(wanted, text):
    for requirement in wanted:
        versions = [v for name, v in pins(text) if name == canonicalize_name(requirement.name)]
        if not versions or not all(x in requirement.specifier for x in versions):
            yield str(requirement)


@pytest.mark.parametrize("name", WANTED)
def test_each_requirement_is_locked_within_its_range(name):
    assert not list(misfits(WANTED[name], (LOCKS / f"{name}.txt").read_text()))


def test_planted_misfits_are_found():
    wanted = map(Requirement, ["A_b>=1", "old>=2", "absent", "forked>=2"])
    lock = "a-b==1.0\nold==1.9\nforked==1 ; os_name == 'nt'\nforked==2 ; os_name != 'nt'\n"
    assert list(misfits(wanted, lock)) == ["old>=2", "absent", "forked>=2"]
    for line in ("--index-url https://example.org", "a @ file:///a.whl", "a>=1"):
        with pytest.raises(AssertionError):
            pins(line)


def test_a_new_vm_fetches_the_wheel_with_the_versions_that_it_will_run():
    assert {"boto3", "azure-identity", "azure-storage-blob"} <= dict(
        pins(FETCHER.read_text())
    ).keys()
    assert pins(FETCHER.read_text()) <= pins((LOCKS / "twinveil.txt").read_text())


def test_azurite_is_locked_with_no_registrys_address():
    wanted = json.loads((LOCKS / "azurite/package.json").read_text())["dependencies"]["azurite"]
    packages = json.loads((LOCKS / "azurite/package-lock.json").read_text())["packages"]
    assert packages["node_modules/azurite"]["version"] == wanted
    assert not [name for name, package in packages.items() if "resolved" in package]
