"""`infra/deploy`, with fakes for terraform, aws and az as the only programs on its PATH."""

import contextlib
import io
import json
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

import pytest

from infra.driver import channels, cli, commands, terraform, verbs
from tests.infra import fake_cloud
from tests.infra.tools import CHECKOUT, Done, copy_infra
from tests.support.processes import clean_environment

UP = ("up", "--client-range", "203.0.113.7", "--yes")
SOUND_VM = """
case "$*" in
  "agent invite") echo "twinveil1-$MACHINE" ;;
  agent*) printf '%s\\n' "$@" ;;
esac
"""


class Deployment:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.infra = copy_infra(folder / "a checkout")
        shutil.copytree(CHECKOUT / "protocol", self.infra.parent / "protocol")
        self.wheel = folder / "it's a.whl"
        zipfile.ZipFile(self.wheel, "w").close()
        fake = shlex.join([sys.executable, "-IS", str(Path(__file__).with_name("fake_cloud.py"))])
        for name in ("terraform", "aws", "az"):
            self.script(name, f'exec {fake} {name} "$@"')
        self.script("twinveil-boot", SOUND_VM)
        self.fail_once()

    def script(self, name: str, text: str) -> None:
        (self.folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (self.folder / name).chmod(0o755)

    def fail_once(self, *faults: tuple[object, ...]) -> None:
        (self.folder / "faults").write_text(json.dumps(faults))

    def __call__(
        self,
        *arguments: str,
        status: int | None = 0,
        typed: str = "",
        build: bool = False,
        **env: str,
    ) -> Done:
        (self.folder / "calls").write_text("")
        if arguments[0] in ("up", "upgrade") and not build:
            arguments += ("--wheel", str(self.wheel))
        env |= {"PATH": str(self.folder), "FAKE_FOLDER": str(self.folder)}
        done = self._run(arguments, env, typed)
        assert status in (None, done.returncode), done.stderr
        assert "Traceback" not in done.stderr
        return done

    def _run(self, arguments: tuple[str, ...], env: dict[str, str], typed: str) -> Done:
        return subprocess.run(
            [sys.executable, "-S", self.infra / "deploy", *arguments],  # no package is needed
            cwd=self.folder,
            env=clean_environment() | env,
            input=typed,
            capture_output=True,
            text=True,
        )

    def calls(self, word: str = "") -> list[list[str]]:
        made = map(json.loads, (self.folder / "calls").read_text().splitlines())
        return [call for call in made if not word or word in call]

    def resources(self, cloud: str) -> list[str]:
        path = self.infra / cloud / "terraform.tfstate"
        return json.loads(path.read_text())["resources"] if path.exists() else []

    def state(self, cloud: str, output: str) -> Any:
        return json.loads((self.infra / cloud / "terraform.tfstate").read_text())["outputs"][output]


class InProcess(Deployment):
    """The same with the driver and the fakes in this process, which is many times faster."""

    def _run(self, arguments: tuple[str, ...], env: dict[str, str], typed: str) -> Done:
        output, errors, status = io.StringIO(), io.StringIO(), 0
        with pytest.MonkeyPatch.context() as patch:
            for name, value in env.items():
                patch.setenv(name, value)
            patch.setattr(verbs, "CHECKOUT", self.infra.parent)
            for module, name in (
                (channels, "capture"),
                (terraform, "capture"),
                (terraform, "show"),
            ):
                patch.setattr(module, name, _call_fake)
            patch.setattr(sys, "argv", ["deploy", *arguments])
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
            patch.setattr(sys, "stdout", output)
            patch.setattr(sys, "stderr", errors)
            try:
                cli.main()
            except SystemExit as stop:
                status = stop.code
        return subprocess.CompletedProcess(arguments, status, output.getvalue(), errors.getvalue())


def _call_fake(*command: object) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            fake_cloud.main(*map(str, command))
        except SystemExit as stop:
            raise commands.DeployError(stop.code) from None
    return output.getvalue()
