"""`twinveil restore`"""

from enum import StrEnum
from typing import Annotated

import typer

from twinveil.cli.options import recovery_file
from twinveil.cli.settings import Settings
from twinveil.cli.shared import new_volume, recovery_files
from twinveil.cli.shared.losses import report_losses
from twinveil.cli.terminal.output import moment, quoted
from twinveil.cli.terminal.progress import steps
from twinveil_protocol.support.human import printable


class Which(StrEnum):
    newest = "newest"
    explicit = "explicit"


def restore(
    settings: Settings,
    key: recovery_files.Key,
    agent: new_volume.NewAgents = None,
    address: recovery_files.Addresses = None,
    checkpoint: Annotated[
        Which,
        typer.Option(
            help="explicit is the last that `twinveil checkpoint` took, even if automatic ones "
            "have followed it."
        ),
    ] = Which.newest,
    copy: Annotated[
        bool,
        typer.Option(
            "--copy", help="Always make a copy, and leave the volume itself alone: for a drill."
        ),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would happen, and change nothing.")
    ] = False,
    skip_unreachable: new_volume.SkipUnreachable = False,
    insecure_one_provider: new_volume.OneProvider = False,
) -> None:
    """Bring the last checkpoint back, into a new folder.

    If the volume was closed at that checkpoint, the folder takes it over, and any other folder of
    it stops working. Otherwise it gets a copy, which is a new volume.
    """
    from twinveil import Volume

    folder, addresses = settings.folder(), recovery_files.moves(address)
    new_volume.check_destination(folder, agent, skip_unreachable)
    key_file, passphrase = recovery_file(key), settings.passphrase()
    with steps("Reading out") as progress:
        recovery = Volume.restore(
            key_file,
            folder,
            passphrase=passphrase,
            agents=agent or None,
            insecure_one_provider=insecure_one_provider,
            addresses=addresses,
            checkpoint=checkpoint.value,
            copy=copy,
            dry_run=dry_run,
            skip_unreachable=skip_unreachable,
            progress=progress,
            timeout=settings.timeout,
        )
    when, where = moment(recovery.checkpoint_at), printable(str(folder))
    lacks = "The volume was closed there, so it lacks nothing."
    if not recovery.was_closed:
        lacks = "Any later writes, renames and removals are not in it."
    if dry_run:
        would = f"A restore would copy the checkpoint of {when} into {where}. {lacks}"
        if recovery.took_over:
            would = (
                f"A restore would take the volume over, as it was closed on {when}. Any other "
                "folder of it would stop working. With --copy, it would be left alone."
            )
        return settings.report(recovery, would)
    if recovery.took_over:
        headline = f"{where} has taken the volume over, as it was closed on {when}."
        advice = ["The recovery file stays good. Any other folder of this volume is out of date."]
    else:
        headline = f"Copied the checkpoint of {when} into {where}. {lacks}"
        old = None
        if not copy and checkpoint == Which.newest:
            # A local volume is all in its old folder, which its recovery file cannot remove.
            local = not agent and Volume.inspect(folder, passphrase=passphrase).local
            old = "--volume OLD_FOLDER" if local else f"--key {quoted(key_file)}"
        advice = new_volume.advice_for_copy(folder, agent, old)
    report_losses(settings, folder, passphrase, recovery, headline=headline, advice=advice)
    return new_volume.require_closed(folder, recovery)
