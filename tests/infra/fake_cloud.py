"""Stands in for terraform, aws and az, by the name it is called with.

Calls are appended to FAKE_FOLDER/calls, and so is each resource that is created. FAKE_FOLDER/faults
lists [words, message, changes]: the first call that contains the words fails with the message,
after making that many changes if it is Terraform. The message SIGINT is a Ctrl-C, and null lets
the call pass. Scripts for a VM are run by a real shell, with FAKE_FOLDER/twinveil-boot in place of
the boot script, and their output is cut as each cloud cuts it.
"""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path()
ARGUMENTS: list[str] = []


def option(name: str) -> str:
    return ARGUMENTS[ARGUMENTS.index(name) + 1]


def on_vm(machine: str, script: str) -> tuple[str, str]:
    script = script.replace("/usr/local/sbin/twinveil-boot", f"{FOLDER}/twinveil-boot", 1)
    env = {**os.environ, "MACHINE": machine, "PATH": str(FOLDER / "nothing")}
    done = subprocess.run(["/bin/sh", "-c", script], env=env, capture_output=True, text=True)
    return done.stdout, done.stderr


def record(*words: str) -> None:
    with (FOLDER / "calls").open("a") as calls:
        print(json.dumps(words), file=calls)


class Terraform:
    def __init__(self, folder: Path, changes: int | None) -> None:
        self.cloud, self.changes = folder.name, changes
        self.path = folder / "terraform.tfstate"
        empty = {"resources": [], "outputs": {}, "force_destroy": False}
        self.state = json.loads(self.path.read_text()) if self.path.exists() else empty
        self.resources = self.state["resources"]
        given = folder / "deploy.auto.tfvars.json"
        self.settings = json.loads(given.read_text()) if given.exists() else {}
        self.store, self.address, self.machine, guard = {
            "aws": ("aws_s3_bucket.this", "aws_eip", "aws_instance", "bucket_guard"),
            "azure": (
                "azurerm_storage_account.store",
                "ip",
                "azurerm_linux_virtual_machine",
                "guard",
            ),
        }[self.cloud]
        self.guards = [f"module.{x}.terraform_data.guard" for x in ("store_guard", guard)]

    def run(self, verb: str, *words: str) -> None:
        if verb == "output":
            print(json.dumps({name: {"value": x} for name, x in self.state["outputs"].items()}))
        elif verb == "show":
            actions = [os.environ.get("PLANNED", "update")]
            print(json.dumps({"resource_changes": [{"change": {"actions": actions}}]}))
        elif (verb, words[0] if words else "") == ("state", "list"):
            if not self.path.exists():
                sys.exit("No state file was found!")
            print("data.a_source.this", *self.resources, sep="\n")
        elif verb == "state":
            self.change(remove=words[1:])
        elif verb == "destroy" or "-destroy" in words:
            self.destroy([x.removeprefix("-target=") for x in words if x.startswith("-target=")])
        elif verb == "apply" and words and not words[-1].startswith("-"):  # a saved plan
            self.state["force_destroy"] = True
            self.save()
        elif verb == "apply":
            self.apply()

    def apply(self) -> None:
        agents = range(self.settings.get("agent_count", 1))
        running = self.settings["running"] and "-var=running=false" not in ARGUMENTS
        wanted = [self.store, self.guards[0], *(f"{self.address}.agent[{x}]" for x in agents)]
        wanted += [*(f"{self.machine}.agent[{x}]" for x in agents if running), self.guards[1]]
        self.change(add=wanted, remove=[x for x in self.resources if x not in wanted])
        if self.changes is None:
            network = "192.0.2" if self.cloud == "aws" else "198.51.100"
            self.state["outputs"] = {
                "ranges": [f"{network}.{x + 1}/32" for x in agents],
                "machines": [self.cloud + "abc"[x] for x in agents if running],
                "wheel_url": "aws-wheel" if self.cloud == "aws" else "azure://a/b/azure-wheel",
                "region": "a-region",
                "applied": self.settings,
            }
            self.save()
            print("Apply complete!")

    def destroy(self, targets: list[str]) -> None:
        if "client_ranges" not in f"{self.settings}{ARGUMENTS}":
            sys.exit("No value for required variable")
        if set(self.guards[bool(targets) :]) & set(self.resources):
            sys.exit("This would destroy data.")
        doomed = targets or self.resources[::-1]
        may_empty = self.state["force_destroy"] or "PLANNED" in os.environ
        if "aws_s3_bucket.this" in doomed and not may_empty:
            self.change(remove=doomed[:-1])
            sys.exit("BucketNotEmpty")
        self.change(remove=doomed)
        if self.changes is None:
            self.state["outputs"]["machines"] = []
            self.save()

    def change(self, add: Sequence[str] = (), remove: Sequence[str] = ()) -> None:
        for address in [*remove, *(x for x in add if x not in self.resources)][: self.changes]:
            if address in self.resources:
                self.resources.remove(address)
            else:
                self.resources.append(address)
                record("created", address)
            self.save()

    def save(self) -> None:
        self.path.write_text(json.dumps(self.state))


def aws(verb: str) -> None:
    pending = FOLDER / "invocation"
    if verb == "send-command":
        (script,) = json.loads(option("--parameters"))["commands"]
        output, errors = on_vm(option("--instance-ids"), script)
        streams = {"StandardOutputContent": output[:24_000], "StandardErrorContent": errors[:8000]}
        pending.write_text(json.dumps({"Status": os.environ.get("SSM", "Success"), **streams}))
        print(json.dumps({"Command": {"CommandId": "an-id"}}))
    elif verb == "get-command-invocation":
        seen = FOLDER / "seen"
        print(pending.read_text() if seen.exists() else '{"Status": "InProgress"}')
        seen.touch()


def az(group: str) -> None:
    if group == "vm":
        output, errors = on_vm(option("--ids"), option("--scripts"))
        # The strictest reading of "the last 4,096 bytes": of both streams together.
        message = f"Enable succeeded: \n[stdout]\n{output}\n[stderr]\n{errors}"[-4096:]
        print(json.dumps({"value": [{"code": "ProvisioningState/succeeded", "message": message}]}))


def main(program: str, *arguments: str) -> None:
    global FOLDER
    FOLDER, ARGUMENTS[:] = Path(os.environ["FAKE_FOLDER"]), arguments
    record(program, *ARGUMENTS)
    faults = json.loads((FOLDER / "faults").read_text())
    fault = next((x for x in faults if x[0] in " ".join(ARGUMENTS)), None)
    if fault:
        faults.remove(fault)
        (FOLDER / "faults").write_text(json.dumps(faults))
    message, changes = [*fault, 0][1:3] if fault and fault[1] else (None, None)
    if program == "terraform" and changes != 0:
        Terraform(Path(ARGUMENTS[0].removeprefix("-chdir=")), changes).run(*ARGUMENTS[1:])
    if message == "SIGINT":
        raise KeyboardInterrupt
    if message:
        sys.exit(message)
    if program == "aws":
        aws(ARGUMENTS[1])
    elif program == "az":
        az(ARGUMENTS[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
