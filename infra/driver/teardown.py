"""`infra/deploy down`.

Terraform's state says what exists, since an `up` or a `down` may have stopped anywhere. An ordinary
apply would create whatever is missing, so everything here is a destroy, or a plan that was checked.
"""

import sys
from collections.abc import Sequence

from infra.driver.commands import DeployError, say
from infra.driver.terraform import Module

_GUARD = ".terraform_data.guard"
# These depend on the VMs, so Terraform destroys no VM without them. Others guard the data alone.
_SERVICE_GUARDS = (f"module.bucket_guard{_GUARD}", f"module.guard{_GUARD}")
_BUCKET = "aws_s3_bucket.this"
_NOTHING = "nothing was deployed from this checkout"


def down(modules: Sequence[Module], destroy_data: bool, approved: bool) -> None:
    modules = [module for module in modules if module.may_be_deployed()]
    if not modules:
        raise DeployError(_NOTHING)
    if destroy_data and not approved:
        say(f"Every volume stored in {' and '.join(x.name for x in modules)} will be lost.")
        _confirm("destroy", "nothing was destroyed")
    failed, found = [], False
    for module in modules:
        # One cloud's failure must not leave the other's bill running.
        try:
            module.init()
            if (resources := module.resources()) or module.settings():
                found = True
                if destroy_data:
                    _destroy(module, resources)
                else:
                    _stop(module, resources, approved)
        except (DeployError, OSError) as error:
            say(f"{module.name}: {error}")
            failed.append(module.name)
        except KeyboardInterrupt:
            say("Interrupted. What is left is still billed: run this again.")
            raise
    if failed:
        raise DeployError(f"what is left in {' and '.join(failed)} is still billed: run this again")
    if not found:
        raise DeployError(_NOTHING)


def _confirm(word: str, otherwise: str) -> None:
    say(f"Type `{word}` to go on:")
    if sys.stdin is None or sys.stdin.buffer.readline(100).strip() != word.encode():
        raise DeployError(otherwise)


def _stop(module: Module, resources: list[str], approved: bool) -> None:
    if not resources:
        say(f"Nothing exists in {module.name}.")
        return
    if machines := module.machines(resources):
        if not approved:
            say(f"This removes {', '.join(machines)}. The data and the addresses are kept.")
            _confirm("yes", "no VM was removed")
        module.untrack([x for x in resources if x in _SERVICE_GUARDS])
        module.destroy_only(machines)
        if module.machines(module.resources()):
            raise DeployError("Terraform left a VM running")
    module.remember(running=False)
    say(f"No VM runs in {module.name}. The data and the addresses are kept, and are still billed.")
    say("`up` brings the agents back, and `down --destroy-data` removes everything.")


def _destroy(module: Module, resources: list[str]) -> None:
    # Never remembered, so that the next `up` guards its data again.
    allow = "-var=destroy_data=true"
    if _BUCKET in resources:
        try:
            module.update_only(_BUCKET, allow)  # or Terraform would not empty it
        except DeployError as error:
            say(f"{error}; destroying what there is")
    module.untrack([x for x in resources if x.endswith(_GUARD)])
    try:
        module.destroy(allow)
    except DeployError:
        # What kept `up` from creating anything, such as a missing sign-in, fails this too.
        if module.resources():
            raise
    if left := module.resources():
        raise DeployError(f"Terraform left {', '.join(left)}")
    module.forget()
    say(f"Nothing is left in {module.name}.")
