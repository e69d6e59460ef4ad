"""Reaching a cloud's VMs with no SSH: its object store for the wheel, and its run command."""

import json
import re
import secrets
import shlex
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from infra.driver.commands import DeployError, capture, json_object, patiently, printable, say

_RUN_SECONDS = 3600
# Systems Manager keeps the first 8,000 characters of these, where the cause is seldom found.
_ERROR_BYTES = 3000
_AWS_PASSING = (
    "Throttling",
    "InternalServerError",
    "Could not connect to the endpoint",
    "timeout on endpoint",
    "Connection was closed",
)


class Channel(ABC):
    program: str
    size_advice: str
    """What to do if the cloud refuses the size of VM."""

    def __init__(self, outputs: dict[str, Any]) -> None:
        self.machines: list[str] = outputs.get("machines", [])
        self._outputs = outputs

    @abstractmethod
    def upload(self, wheel: Path) -> None: ...

    @abstractmethod
    def _run(self, machine: str, script: str) -> tuple[str, str]:
        """Run it as root, and return its standard output and error."""

    def boot(self, machine: str, *arguments: str) -> str:
        """Run `twinveil-boot ARGUMENTS` once the first boot is over, and return its output."""
        command = shlex.join(["/usr/local/sbin/twinveil-boot", *arguments])
        # Azure reports success whatever the script's status, so the script prints it. It does so
        # before and after the output, since AWS keeps only the start and Azure only the end.
        mark = f"twinveil-{secrets.token_hex(8)}"
        # The assignment comes first because `az` reads a file if an `@` follows the first `=`.
        script = (
            "export LC_ALL=C.UTF-8; cloud-init status --wait >/dev/null 2>&1; "
            f"{{ {{ output=$({command} 3>&-); status=$?; "
            f"printf '%s\\n' {mark}-begin=$status. \"$output\" {mark}-end=$status.; "
            f"}} 2>&1 >&3 | command -p tail -c {_ERROR_BYTES} >&2; }} 3>&1"
        )
        try:
            output, errors = self._run(machine, script)
        except (LookupError, TypeError) as error:
            raise DeployError(f"`{self.program}` gave an unexpected answer ({error!r})") from None
        found = dict(re.findall(rf"{mark}-(begin|end)=([0-9]+)\.", output))
        if set(found.values()) != {"0"}:
            verdict = "failed" if found else "gave no result"
            cause = printable(errors.strip()[-_ERROR_BYTES:])
            raise DeployError(f"twinveil-boot {verdict} on {machine}:\n{cause}")
        if len(found) == 1:
            lost = "end" if "begin" in found else "start"
            say(f"The command succeeded, but the cloud cut off the {lost} of its output.")
        return output.split(f"{mark}-begin=0.")[-1].split(f"{mark}-end")[0].strip()


class Aws(Channel):
    program = "aws"
    size_advice = (
        "If AWS refused the VM (not eligible for Free Tier, VcpuLimitExceeded), set instance_type"
    )

    def _aws(self, *arguments: str | Path) -> str:
        return capture("aws", *arguments, "--region", self._outputs["region"], "--output", "json")

    def upload(self, wheel: Path) -> None:
        self._aws("s3", "cp", wheel, self._outputs["wheel_url"], "--only-show-errors")

    def _run(self, machine: str, script: str) -> tuple[str, str]:
        parameters = json.dumps({"commands": [script], "executionTimeout": [str(_RUN_SECONDS)]})
        send = ["ssm", "send-command", "--document-name", "AWS-RunShellScript"]
        send += ["--instance-ids", machine, "--parameters", parameters]
        # A new VM is unknown to Systems Manager at first, and so is a new command.
        awaited = f"Systems Manager to find {machine}, which takes up to 30 with a new role"
        sent = self._ask(send, awaited, "InvalidInstanceId", "Throttling")
        ask = ["ssm", "get-command-invocation", "--instance-id", machine]
        ask += ["--command-id", sent["Command"]["CommandId"]]
        pause_seconds = 0.25
        # Systems Manager ends the command first: it allows an hour for delivery, and then its run.
        deadline = time.monotonic() + 3 * _RUN_SECONDS
        while time.monotonic() < deadline:
            # The command goes on whether or not this machine can ask about it.
            result = self._ask(ask, "the command's result", "InvocationDoesNotExist", *_AWS_PASSING)
            if result["Status"] == "Success":
                return result["StandardOutputContent"], result["StandardErrorContent"]
            if result["Status"] not in ("Pending", "InProgress", "Delayed"):
                raise DeployError(f"the command on {machine} ended as {result['Status']}")
            time.sleep(pause_seconds)
            pause_seconds = min(2 * pause_seconds, 5)
        raise DeployError(f"the command on {machine} did not end")

    def _ask(self, arguments: list[str], awaited: str, *passing: str) -> dict[str, Any]:
        answer = patiently(lambda: self._aws(*arguments), awaited, *passing)
        return json_object(answer, "Systems Manager's answer")


class Azure(Channel):
    program = "az"
    size_advice = "If Azure refused the VM (SkuNotAvailable, a quota of 0 cores), set vm_size"

    def upload(self, wheel: Path) -> None:
        upload = ["az", "storage", "blob", "upload", "--auth-mode", "login", "--overwrite"]
        account, container, name = self._outputs["wheel_url"].removeprefix("azure://").split("/")
        upload += ["--account-name", account, "--container-name", container, "--name", name]
        upload += ["--file", str(wheel)]
        # A new role takes minutes to take effect. The CLI words the refusal in either way.
        refusals = ("AuthorizationPermissionMismatch", "do not have the required permissions")
        patiently(lambda: capture(*upload), "your new role to take effect", *refusals)

    def _run(self, machine: str, script: str) -> tuple[str, str]:
        invoke = ["az", "vm", "run-command", "invoke", "--command-id", "RunShellScript"]
        invoke += ["--ids", machine, "--scripts", script, "--output", "json"]
        # A VM runs one command at a time.
        answer = patiently(lambda: capture(*invoke), "another command", "execution is in progress")
        message: str = json_object(answer, "Run Command's answer")["value"][0]["message"]
        # The output may hold these labels too, so the streams part after the script's last mark.
        marks = [x.end() for x in re.finditer(r"twinveil-[0-9a-f]{16}-end=[0-9]+\.", message)]
        if not marks:
            return "", message
        output, errors = message[: marks[-1]], message[marks[-1] :]
        return re.sub(r"\A.*\n\[stdout\]\n", "", output), errors.replace("[stderr]", "", 1)


CHANNELS: dict[str, type[Channel]] = {"aws": Aws, "azure": Azure}
