"""The checkers that `make check-infra` installs, each run offline on a copy of infra/."""

import contextlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tests.support.processes import clean_environment

CHECKOUT = Path(__file__).parents[2]
TOOLS = CHECKOUT / ".tools/infra"
PYTHON = TOOLS / "terraform/bin/python"
SCRIPTS = CHECKOUT / "infra/check"

Done = subprocess.CompletedProcess[str]


def run(*command: object, cwd: Path, env: Mapping[str, str] | None = None) -> Done:
    """Standard error is folded into `stdout`."""
    ours = {k: v for k, v in clean_environment().items() if not k.startswith(("TF_", "BC_"))}
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=ours | dict(env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def passes(done: Done) -> str:
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout


def fails(done: Done, *reasons: str) -> None:
    assert done.returncode != 0, done.stdout[-6000:]
    for reason in reasons:
        assert reason in done.stdout, done.stdout[-6000:]


def copy_infra(folder: Path) -> Path:
    """Without the state and settings of a real deployment."""
    private = shutil.ignore_patterns(
        ".terraform*", "*.tfstate*", "*.tfvars*", "*override.tf", "*.unfinished"
    )
    return shutil.copytree(CHECKOUT / "infra", folder / "infra", ignore=private)


def plant(path: Path, old: str, new: str) -> None:
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


class Terraform:
    def __init__(self, providers: str) -> None:
        self.env = {"TF_REATTACH_PROVIDERS": providers, "TF_CLI_CONFIG_FILE": os.devnull}

    def __call__(self, folder: Path, verb: str, *arguments: str) -> Done:
        script = SCRIPTS / "terraform.py"
        return run(PYTHON, script, verb, "-no-color", *arguments, cwd=folder, env=self.env)

    def ready(self, folder: Path) -> Path:
        """Links the local modules. Unlike `init`, this never asks a registry."""
        passes(self(folder, "get"))
        return folder

    def cloud_configs(self, folder: Path) -> dict[str, list[str]]:
        """Runs the module's tests, and returns the user data that each run rendered."""
        done = self(self.ready(folder), "test", "-json", "-verbose")
        events = [json.loads(x) for x in done.stdout.splitlines() if x.startswith("{")]
        assert done.returncode == 0, [x for x in events if "diagnostic" in x] or done.stdout
        return {
            x["@testrun"]: x["test_state"]["outputs"]["cloud_configs"]["value"]
            for x in events
            if x["type"] == "test_state"
        }


@contextlib.contextmanager
def serving_schemas(pretending_in: Path | None = None) -> Iterator[Terraform]:
    schemas = (TOOLS / "aws.json", TOOLS / "azurerm.json")
    script = [SCRIPTS / "serve_schemas.py"]
    if pretending_in:
        script = [SCRIPTS / "pretend_cloud.py", pretending_in]
    command = (PYTHON, *script, CHECKOUT / "infra", *schemas)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as server:
        providers = server.stdout.readline() if server.stdout else ""
        assert providers, "the schema server did not start"
        yield Terraform(providers)


def write_files(cloud_config: str, root: Path) -> None:
    """Do under `root` what cloud-init's write_files does."""
    root.mkdir(parents=True, exist_ok=True)
    (root / "user-data").write_text(cloud_config)
    to_json = "import json, yaml; print(json.dumps(yaml.safe_load(open('user-data'))))"
    for file in json.loads(passes(run(PYTHON, "-c", to_json, cwd=root)))["write_files"]:
        path = root / file["path"].lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(file["content"])
        path.chmod(int(file["permissions"], 8))
