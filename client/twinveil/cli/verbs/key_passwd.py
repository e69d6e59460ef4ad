"""`twinveil key passwd`"""

from typing import Annotated

import typer

from twinveil.cli.options import STANDARD_STREAM
from twinveil.cli.settings import Settings
from twinveil.cli.terminal import keychain
from twinveil.cli.terminal.failures import CommandError
from twinveil.cli.terminal.output import warn
from twinveil.cli.terminal.passphrase import obtain


def key_passwd(
    settings: Settings,
    new_passphrase_file: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The new passphrase is this file's first line."),
    ] = None,
    new_passphrase_command: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help="The new passphrase is the first line that this prints. With neither option it "
            "is TWINVEIL_NEW_PASSPHRASE, or is asked for.",
        ),
    ] = None,
) -> None:
    """Change the passphrase of the volume's folder."""
    from twinveil import Volume

    if new_passphrase_file is not None and new_passphrase_command is not None:
        raise ValueError("give --new-passphrase-file or --new-passphrase-command, not both")
    if new_passphrase_file == settings.passphrase_file == STANDARD_STREAM:
        raise ValueError("standard input cannot carry both passphrases")
    folder, old = settings.existing_folder(), settings.passphrase()
    Volume.inspect(folder, passphrase=old)  # a typo shows before two more prompts do
    new = obtain(
        new_passphrase_file,
        new_passphrase_command,
        new=True,
        option="new-passphrase",
        seconds=settings.passphrase_seconds,
    )
    Volume.change_passphrase(folder, passphrase=old, new_passphrase=new)
    try:
        if keychain.entry_of(folder) is not None:
            keychain.remember(folder, new)
    except CommandError as error:
        warn(f"{error}, and may still have the old passphrase: run `twinveil key remember`")
    settings.report(
        {"changed": True},
        "Changed the passphrase. Recovery files and copies of the folder made earlier still open "
        "with the old one: run `twinveil key export` again, and delete them.",
    )
