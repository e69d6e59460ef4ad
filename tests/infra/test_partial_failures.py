"""Every verb of `infra/deploy`, after every way in which another can stop half-way."""

import shutil
from pathlib import Path

import pytest

from tests.infra.deployment import UP, Deployment, InProcess

CLOUDS = ("aws", "azure")
GROW = (*UP, "--agents", "2")
DOWN = ("down", "--yes")
DESTROY = ("down", "--destroy-data", "--yes")
PASSES = None

# The commands that succeed, the one that does not, and its faults as fake_cloud.py reads them.
HISTORIES = {
    "aws init fails": ([], UP, [("aws init", "no registry")]),
    "aws plan fails or is declined": ([], UP, [("aws apply", "Apply cancelled.")]),
    "aws refuses the VM": ([], UP, [("aws apply", "not eligible", 3)]),
    "aws is interrupted": ([], UP, [("aws apply", "SIGINT", 1)]),
    "azure plan fails or is declined": ([], UP, [("azure apply", "Apply cancelled.")]),
    "azure is interrupted with a VM": ([], UP, [("azure apply", "SIGINT", 4)]),
    "the peers' apply fails": ([], UP, [("aws apply", PASSES), ("aws apply", "expired")]),
    "the upload fails": ([], UP, [("blob upload", "no route")]),
    "more agents are declined": ([UP], GROW, [("aws apply", "Apply cancelled.")]),
    "more agents are over quota": ([UP], GROW, [("azure apply", "quota", 1)]),
    "coming back fails": ([UP, DOWN], UP, [("azure apply", "no capacity")]),
    "down removes one VM of two": ([GROW], DOWN, [("aws apply -destroy", "expired", 1)]),
    "down is interrupted": ([UP], DOWN, [("azure apply -destroy", "SIGINT")]),
    "aws destroy's plan fails": ([UP], DESTROY, [("aws plan", "denied")]),
    "aws destroy is interrupted": ([UP], DESTROY, [("aws destroy", "SIGINT", 2)]),
    "azure destroy fails": ([UP], DESTROY, [("azure destroy", "in use", 2)]),
}


def existing(deploy: Deployment) -> set[str]:
    return {x for cloud in CLOUDS for x in deploy.resources(cloud) if "guard" not in x}


def machines(deploy: Deployment) -> set[str]:
    return {x for x in existing(deploy) if "instance" in x or "machine" in x}


@pytest.fixture
def deploy(tmp_path: Path) -> Deployment:
    return InProcess(tmp_path)


@pytest.mark.parametrize("history", HISTORIES)
def test_every_verb_after(deploy: Deployment, history: str, tmp_path: Path) -> None:
    earlier, stopped, faults = HISTORIES[history]
    for command in earlier:
        deploy(*command)
    deploy.fail_once(*faults)
    deploy(*stopped, status=130 if faults[-1][1] == "SIGINT" else 1)
    assert (deploy.folder / "faults").read_text() == "[]"
    left, running = existing(deploy), machines(deploy)
    saved = shutil.copytree(deploy.infra, tmp_path / "saved")

    def go_back() -> None:
        shutil.rmtree(deploy.infra)
        shutil.copytree(saved, deploy.infra)

    for command in (("invite",), ("upgrade",), ("agent", "--cloud", "aws", "x")):
        done = deploy(*command, status=None)
        assert existing(deploy) == left
        assert done.returncode == 0 or "run `up`" in done.stderr
        if done.returncode == 0 and stopped[0] == "up" and command[0] != "agent":
            assert "did not finish" in done.stderr

    status = 1 if history == "aws init fails" else 0  # nothing was deployed
    deploy(*DOWN, status=status)
    assert not deploy.calls("created")
    assert existing(deploy) == left - running

    go_back()
    deploy(*DESTROY, status=status)
    assert not deploy.calls("created")
    assert not existing(deploy)

    go_back()
    assert "did not finish" not in deploy(*UP).stderr
    for cloud, other in (CLOUDS, CLOUDS[::-1]):
        assert deploy.state(cloud, "applied")["peer_ranges"] == deploy.state(other, "ranges")
        assert deploy.state(cloud, "machines")


@pytest.mark.parametrize("command", [DOWN, DESTROY])
def test_one_clouds_failure_does_not_spare_the_other(deploy: Deployment, command: tuple) -> None:
    deploy(*UP)
    deploy.fail_once(("aws state list", "the state is locked"))
    assert "left in aws is still billed" in deploy(*command, status=1).stderr
    assert machines(deploy) == {"aws_instance.agent[0]"}


@pytest.mark.parametrize("command", [DOWN, DESTROY])
def test_lost_settings_hide_nothing(deploy: Deployment, command: tuple) -> None:
    deploy(*UP)
    for path in deploy.infra.glob("*/*.tfvars.json"):
        path.unlink()
    deploy(*command)
    assert not machines(deploy)


def test_a_cloud_that_was_never_reached_needs_no_sign_in(deploy: Deployment) -> None:
    deploy.fail_once(("azure apply", "az login"), ("azure destroy", "az login"))
    deploy(*UP, status=1)
    deploy(*DESTROY)
    assert not existing(deploy)


def test_a_bucket_deleted_by_hand_is_not_made_again(deploy: Deployment) -> None:
    deploy(*UP)
    deploy(*DESTROY, PLANNED="create")
    assert not deploy.calls("apply")
    assert not existing(deploy)


def test_down_asks_first(deploy: Deployment) -> None:
    deploy(*UP)
    before = deploy.resources("aws")
    deploy("down", typed="no\nyes\n", status=1)
    assert deploy.resources("aws") == before
    assert machines(deploy) == {"aws_instance.agent[0]"}


def test_a_state_that_was_not_saved_is_not_trusted(deploy: Deployment) -> None:
    (deploy.infra / "aws/errored.tfstate").touch()
    assert "state push" in deploy(*DESTROY, status=1).stderr
