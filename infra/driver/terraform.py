"""One cloud's Terraform folder, with its own state and the options that were last given."""

import json
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from infra.driver.commands import DeployError, capture, json_object, show
from twinveil_protocol.support import durable

_MAX_SETTINGS_BYTES = 2**20
_MACHINES = ("aws_instance.", "azurerm_linux_virtual_machine.")
_DATA_SOURCE = re.compile(r"(module\.[^.]+\.)*data\.")
_BACKEND = re.compile(rb'^\s*(backend\s+"|cloud\s*\{)', re.MULTILINE)


class Module:
    def __init__(self, folder: Path) -> None:
        self.name = folder.name
        self._folder = folder
        self._command = ("terraform", f"-chdir={folder}")
        # Terraform loads it unasked, so a plain `terraform plan` agrees with this script.
        self._file = folder / "deploy.auto.tfvars.json"
        # Exists from the start of an `up` until its last agent is ready.
        self.unfinished = folder / "deploy.unfinished"

    def settings(self) -> dict[str, Any]:
        if not self._file.exists():
            return {}
        if not self._file.is_file() or self._file.stat().st_size > _MAX_SETTINGS_BYTES:
            raise DeployError(f"{self._file} is not a file of at most 1 MiB")
        return json_object(self._file.read_bytes(), str(self._file))

    def remember(self, **changes: object) -> None:
        # Half a file would stop Terraform itself, and with it the teardown.
        draft = self._file.with_name("deploy.draft.tfvars.json")
        with draft.open("w", encoding="utf-8") as file:
            print(json.dumps(self.settings() | changes, indent=2), file=file, flush=True)
            durable.sync(file.fileno())
        draft.replace(self._file)
        durable.sync_folder(self._folder)

    def forget(self) -> None:
        self._file.unlink(missing_ok=True)
        self.unfinished.unlink(missing_ok=True)

    def may_be_deployed(self) -> bool:
        """False if there can be no state, which saves downloading this cloud's provider."""
        return (
            self._file.exists()
            or any(self._folder.glob("*.tfstate*"))
            or (self._folder / ".terraform").exists()
            or any(_BACKEND.search(x.read_bytes()) for x in self._folder.glob("*.tf"))
        )

    def init(self) -> None:
        if (self._folder / "errored.tfstate").exists():
            raise DeployError(
                f"Terraform could not save its state, and may not know all that exists. In "
                f"{self._folder}, run `terraform state push errored.tfstate`, and delete that file"
            )
        capture(*self._command, "init", "-input=false", "-no-color")

    def resources(self) -> list[str]:
        """The addresses of all that exists."""
        try:
            listed = capture(*self._command, "state", "list", "-no-color")
        except DeployError as error:
            if "No state file was found" in str(error):
                return []
            raise
        return [x for x in listed.splitlines() if x and not _DATA_SOURCE.match(x)]

    @staticmethod
    def machines(resources: Sequence[str]) -> list[str]:
        return [x for x in resources if x.startswith(_MACHINES)]

    def outputs(self) -> dict[str, Any]:
        listed = json_object(capture(*self._command, "output", "-json"), "Terraform's output")
        return {name: output["value"] for name, output in listed.items()}

    def apply(self, *, approved: bool) -> None:
        show(*self._command, "apply", *(["-auto-approve"] if approved else []))

    def update_only(self, address: str, *options: str) -> None:
        """Change one resource in place. Do nothing if that would create or delete anything."""
        with tempfile.TemporaryDirectory() as folder:
            plan = Path(folder, "plan")
            options += (*self._teardown_options(), f"-target={address}", f"-out={plan}")
            show(*self._command, "plan", *options)
            planned = json_object(capture(*self._command, "show", "-json", plan), "The plan")
            changes = planned.get("resource_changes", [])
            if any({"create", "delete"} & set(x["change"]["actions"]) for x in changes):
                raise DeployError(f"{address} cannot be changed in place")
            show(*self._command, "apply", plan)

    def untrack(self, addresses: Sequence[str]) -> None:
        if addresses:
            show(*self._command, "state", "rm", *addresses)

    def destroy_only(self, addresses: Sequence[str]) -> None:
        """Destroy these, and whatever depends on them."""
        options = (*self._teardown_options(), *(f"-target={x}" for x in addresses))
        show(*self._command, "apply", "-destroy", "-auto-approve", *options)

    def destroy(self, *options: str) -> None:
        show(*self._command, "destroy", "-auto-approve", *self._teardown_options(), *options)

    def _teardown_options(self) -> list[str]:
        # Terraform wants a value even to destroy, and the settings may have been lost.
        unused = [] if self.settings().get("client_ranges") else ['["192.0.2.0/32"]']
        return ["-input=false", *(f"-var=client_ranges={x}" for x in unused)]
