"""`infra/deploy` with Terraform itself and the real modules, on providers that only pretend."""

import json
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.infra.deployment import UP, Deployment
from tests.infra.tools import PYTHON, SCRIPTS, Terraform, fails, serving_schemas

MACHINES = {"aws": "aws_instance", "azure": "azurerm_linux_virtual_machine"}


class Pretended(Deployment):
    def __init__(self, folder: Path, terraform: Terraform) -> None:
        super().__init__(folder)
        self.terraform = terraform
        self.refuse()
        (folder / "changes").touch()
        env = shlex.join(f"{name}={x}" for name, x in terraform.env.items())
        real = shlex.join([str(PYTHON), str(SCRIPTS / "terraform.py")])
        # `get` stands in for `init`, which would ask a registry.
        self.script(
            "terraform",
            f'export {env} PATH=/usr/bin:/bin; cd "${{1#-chdir=}}"; shift\n'
            f'if [ "$1" = init ]; then set -- get; fi; exec {real} "$@"',
        )
        self.script("twinveil-boot", "echo twinveil1-abc")

    def refuse(self, *changes: str) -> None:
        (self.folder / "refused").write_text("\n".join(changes))

    def changes(self) -> list[str]:
        return (self.folder / "changes").read_text().splitlines()

    def existing(self) -> Counter[str]:
        counts = Counter(self.changes())
        kinds = [x.removeprefix("create ") for x in counts if x.startswith("create ")]
        return +Counter({x: counts[f"create {x}"] - counts[f"delete {x}"] for x in kinds})

    def down(self, *options: str, status: int = 0) -> None:
        before = len(self.changes())
        self("down", "--yes", *options, status=status)
        assert not [x for x in self.changes()[before:] if x.startswith("create ")]


@pytest.fixture
def deploy(tmp_path: Path) -> Iterator[Pretended]:
    with serving_schemas(pretending_in=tmp_path) as terraform:
        yield Pretended(tmp_path, terraform)


@pytest.mark.parametrize("cloud", MACHINES)
def test_down_after_a_failed_growth_removes_only_vms(deploy: Pretended, cloud: str) -> None:
    deploy(*UP, "--cloud", cloud)
    deploy.refuse("create aws_eip", "create azurerm_public_ip")
    deploy("up", "--yes", "--cloud", cloud, "--agents", "2", status=1)
    deploy.refuse()
    before = deploy.existing()
    deploy.down()
    assert before - deploy.existing() == {MACHINES[cloud]: 1}
    assert "no agent runs" in deploy("invite", "--cloud", cloud, status=1).stderr

    fails(deploy.terraform(deploy.infra / cloud, "destroy", "-auto-approve"), "would destroy data")
    assert {"aws_s3_bucket", "azurerm_storage_container"} & set(deploy.existing())
    deploy("up", "--yes", "--cloud", cloud)
    assert deploy.existing()[MACHINES[cloud]] == 2
    fails(deploy.terraform(deploy.infra / cloud, "destroy", "-auto-approve"), "would destroy data")
    assert deploy.existing()[MACHINES[cloud]] == 2

    deploy.refuse("delete aws_subnet", "delete azurerm_subnet")
    deploy.down("--destroy-data", status=1)
    deploy.refuse()
    deploy.down()
    (deploy.infra / cloud / "deploy.auto.tfvars.json").unlink()
    deploy.down("--destroy-data")
    assert not deploy.existing()


@pytest.mark.parametrize("refused", ["aws_eip", "azurerm_storage_account"])
def test_down_after_a_failed_first_up(deploy: Pretended, refused: str) -> None:
    (deploy.infra / "aws/terraform.tfvars").write_text('store = "disk"\n')
    deploy.refuse(f"create {refused}")
    deploy(*UP, status=1)
    deploy.refuse()
    before = deploy.existing()
    deploy.down()
    assert set(before - deploy.existing()) <= {"aws_instance", "aws_volume_attachment"}
    assert "aws_instance" not in deploy.existing()
    deploy.down("--destroy-data")
    assert not deploy.existing()


def test_the_storage_account_waits_for_all_that_updates_the_subnet(deploy: Pretended) -> None:
    deploy(*UP, "--cloud", "azure")
    resources = json.loads((deploy.infra / "azure/terraform.tfstate").read_text())["resources"]
    (store,) = (
        x for x in resources if (x["type"], x["name"]) == ("azurerm_storage_account", "store")
    )
    assert set(store["instances"][0]["dependencies"]) >= {
        "azurerm_network_interface.agent",
        "azurerm_network_security_rule.callers",
        "azurerm_subnet_network_security_group_association.agents",
    }
