"""`twinveil salvage`"""

import os
from pathlib import Path
from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared import new_volume
from twinveil.cli.shared.losses import report_losses
from twinveil.cli.terminal.output import quoted
from twinveil.cli.terminal.progress import steps
from twinveil_protocol.support.human import printable


def salvage(
    settings: Settings,
    new_folder: Annotated[str, typer.Argument(metavar="NEW_DIR", help="A new or empty folder.")],
    agent: new_volume.NewAgents = None,
    skip_unreachable: new_volume.SkipUnreachable = False,
    insecure_one_provider: new_volume.OneProvider = False,
) -> None:
    """Copy what survives of a damaged volume into a new one."""
    from twinveil import Volume

    if not new_folder:
        raise ValueError("give the new volume's folder a name")
    old, new = settings.existing_folder(), Path(os.path.expanduser(new_folder)).absolute()
    if Path(os.path.realpath(new)).is_relative_to(os.path.realpath(old)):
        raise ValueError(f"{new_folder} is inside the old volume's folder, and would go with it")
    new_volume.check_destination(new, agent, skip_unreachable)
    passphrase = settings.passphrase()
    with steps("Reading out") as progress:
        recovery = Volume.salvage(
            old,
            new,
            passphrase=passphrase,
            agents=agent or None,
            insecure_one_provider=insecure_one_provider,
            skip_unreachable=skip_unreachable,
            progress=progress,
            timeout=settings.timeout,
        )
    report_losses(
        settings,
        new,
        passphrase,
        recovery,
        headline=f"Copied what survives into {printable(str(new))}.",
        advice=new_volume.advice_for_copy(new, agent, f"--volume {quoted(old)}"),
    )
    new_volume.require_closed(new, recovery)
