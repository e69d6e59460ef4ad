"""`twinveil status`"""

import time
from datetime import datetime
from typing import TYPE_CHECKING

from twinveil.cli.settings import Settings
from twinveil.cli.terminal.output import moment, table
from twinveil.errors import RECOVERY_FILE_WARNINGS, UNCONFIRMED_AGENTS
from twinveil_protocol.support.durations import format_age
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import Status

_SEE_DOCTOR = ": a cloud has sent wrong data; see `twinveil doctor`"


def status(settings: Settings) -> None:
    """Describe the volume. No agent is contacted."""
    folder, found = settings.existing_folder(), settings.status()
    blocks = f"{found.size // found.block_size} of {format_size(found.block_size)}"
    rows: list[tuple[str, object]] = [
        ("Folder", folder),
        ("Id", found.id),
        ("Size", f"{format_size(found.size)} ({found.size} bytes)"),
        ("Blocks", f"{blocks}, in {found.partitions} partitions"),
        ("Contents", found.contents or "nothing yet"),
    ]
    # A local agent's address is new at each open.
    local = "local, so nothing is hidden from this machine's owner"
    rows += [
        (f"Cloud {x.cloud}", local if found.local else f"{x.address} ({x.name})")
        for x in sorted(found.agents, key=lambda agent: agent.cloud)
    ]
    rows += [
        ("In the clouds", format_size(found.stored_bytes)),
        ("Mirrors", _mirrors(found)),
        ("In the stash", f"{found.stash_blocks} blocks"),
        ("Accesses", found.accesses),
        ("Merges due", found.merges_due),
        ("Unfinished plans", found.unfinished_plans),
        ("Failed checks", f"{found.failed_checks}{_SEE_DOCTOR if found.failed_checks else ''}"),
        ("Repairs", found.repairs),
    ]
    if found.rate is not None:
        rows.append(("Constant rate", f"{found.rate:,.10g} accesses a second"))
    if found.unfinished_load:
        rows.append(("Load", "unfinished: see `twinveil load --help`"))
    rows += [
        ("Checkpoints", "automatic" if found.checkpoints == "auto" else "manual"),
        ("Checkpoint", _age(found.checkpoint_at, "none: if this folder is lost, so is the data")),
    ]
    if found.explicit_checkpoint_at not in (None, found.checkpoint_at):
        rows.append(("Explicit checkpoint", _age(found.explicit_checkpoint_at, "")))
    lines = [table(rows)]
    if not found.local and (warning := RECOVERY_FILE_WARNINGS.get(found.recovery_file)):
        lines.append(f"Warning: {warning}.")
    lines += [f"Warning: {UNCONFIRMED_AGENTS.format(x)}." for x in found.unconfirmed_former_agents]
    settings.report(found, "\n".join(lines))


def _age(taken: datetime | None, if_none: str) -> str:
    if taken is None:
        return if_none
    return f"{format_age(time.time() - taken.timestamp())} ({moment(taken)})"


def _mirrors(found: "Status") -> str:
    if found.unfinished_copies:
        return "on, but unfinished: no cloud may be lost until `twinveil repair` has run"
    if found.mirror:
        return "on"
    return "off" + (": if a cloud is lost, so is data" if found.clouds == 2 else "")
