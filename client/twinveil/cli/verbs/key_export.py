"""`twinveil key export`"""

import os
from pathlib import Path
from typing import Annotated

import typer

from twinveil.cli.options import STANDARD_STREAM
from twinveil.cli.settings import Settings
from twinveil.cli.terminal.failures import CommandError
from twinveil_protocol.support.human import printable


def key_export(
    settings: Settings,
    file: Annotated[str, typer.Argument(metavar="FILE", help="It must not exist yet.")],
) -> None:
    """Write the recovery file, under the volume's passphrase."""
    from twinveil import Volume

    folder, path = settings.existing_folder(), Path(os.path.expanduser(file)).absolute()
    if file in ("", STANDARD_STREAM):
        raise ValueError("give the recovery file a name")
    if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise ValueError(f"{file} is inside the volume's folder, and would be lost with it")
    if os.path.lexists(path):
        raise CommandError(f"{file} exists, and could be another volume's only key")
    Volume.export_key(folder, path, passphrase=settings.passphrase())
    settings.report(
        {"file": path},
        f"Wrote the recovery file {printable(str(path))}. Keep it away from this machine.\n"
        "It holds no data: it opens the latest `twinveil checkpoint`, whenever that was taken.",
    )
