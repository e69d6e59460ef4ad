"""`twinveil restore`"""

from typing import Annotated

import typer

from twinveil.cli.options import recovery_file
from twinveil.cli.settings import Settings
from twinveil.cli.shared import new_volume
from twinveil.cli.shared.losses import report_losses
from twinveil.cli.terminal.output import moment, quoted
from twinveil.cli.terminal.progress import steps
from twinveil_protocol.support.human import cited, printable
from twinveil_protocol.wire.address import split_address


def restore(
    settings: Settings,
    key: Annotated[str, typer.Option(metavar="FILE", help="From `twinveil key export`.")],
    agent: new_volume.NewAgents = None,
    address: Annotated[
        list[str] | None,
        typer.Option(
            metavar="AGENT=HOST:PORT",
            help="Where an agent has moved to. AGENT is its name or its old address.",
        ),
    ] = None,
    skip_unreachable: new_volume.SkipUnreachable = False,
) -> None:
    """Bring the last checkpoint back, into a new folder."""
    from twinveil import Volume

    folder, addresses = settings.folder(), dict(map(_move, address or ()))
    new_volume.check_destination(folder, agent, skip_unreachable)
    key_file, passphrase = recovery_file(key), settings.passphrase()
    with steps("Reading out") as progress:
        recovery = Volume.restore(
            key_file,
            folder,
            passphrase=passphrase,
            agents=agent or None,
            addresses=addresses,
            skip_unreachable=skip_unreachable,
            progress=progress,
            timeout=settings.timeout,
        )
    when, where = moment(recovery.checkpoint_at), printable(str(folder))
    if recovery.took_over:
        headline = f"{where} has taken the volume over, unused since its checkpoint of {when}."
        advice = ["The recovery file stays good. Any other folder of this volume is out of date."]
    else:
        headline = f"Copied the checkpoint of {when} into {where}. Later writes are not in it."
        # A local volume is all in its old folder, which its recovery file cannot remove.
        local = not agent and Volume.inspect(folder, passphrase=passphrase).local
        old = "--volume OLD_FOLDER" if local else f"--key {quoted(key_file)}"
        advice = new_volume.advice_for_copy(folder, agent, old)
    report_losses(settings, folder, passphrase, recovery, headline=headline, advice=advice)


def _move(text: str) -> tuple[str, str]:
    agent, _, address = (part.strip() for part in text.partition("="))
    if not agent or not address:
        raise ValueError(f"--address takes AGENT=HOST:PORT, not {cited(text)}")
    split_address(address)
    return agent, address
