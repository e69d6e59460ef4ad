"""What the verbs that write or read a recovery file share."""

import itertools
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from twinveil import TwinveilError
from twinveil.cli.options import STANDARD_STREAM
from twinveil.cli.terminal.failures import CommandError
from twinveil.cli.terminal.output import quoted, warn
from twinveil_protocol.support.human import cited, printable
from twinveil_protocol.wire.address import split_address

Key = Annotated[str, typer.Option(metavar="FILE", help="From `twinveil key export`.")]
Addresses = Annotated[
    list[str] | None,
    typer.Option(
        metavar="AGENT=HOST:PORT",
        help="Where an agent has moved to. AGENT is its name or its old address.",
    ),
]


def moves(texts: list[str] | None) -> dict[str, str]:
    addresses = {}
    for text in texts or ():
        agent, _, address = (part.strip() for part in text.partition("="))
        if not agent or not address:
            raise ValueError(f"--address takes AGENT=HOST:PORT, not {cited(text)}")
        split_address(address)
        addresses[agent] = address
    return addresses


def new_path(file: str, folder: Path) -> Path:
    """Catches a bad name before a passphrase is asked for, or an invite is spent."""
    path = Path(os.path.expanduser(file)).absolute()
    if file in ("", STANDARD_STREAM):
        raise ValueError("give the recovery file a name")
    if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise ValueError(f"{file} is inside the volume's folder, and would be lost with it")
    if os.path.lexists(path):
        raise CommandError(f"{file} exists, and could be another volume's only key")
    if not os.path.isdir(path.parent):
        raise CommandError(f"cannot write {path}: there is no folder {path.parent}")
    return path


def beside(folder: Path) -> Path:
    """A free name next to the volume's folder."""
    folder = Path(os.path.realpath(folder)) if folder.name == ".." else folder
    numbers = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (folder.parent / f"{folder.name}-recovery{number}.txt" for number in numbers)
    return next(path for path in paths if not os.path.lexists(path))


def is_offered() -> bool:
    """Whether someone is at a terminal, to be asked where the file goes."""
    return all(os.isatty(stream) for stream in range(3))


def check_beside(folder: Path) -> None:
    """Catches a place that cannot be written, before an invite is spent."""
    if os.path.isdir(folder.parent) and not os.access(folder.parent, os.W_OK):
        raise CommandError(
            f"cannot write a recovery file in {folder.parent}: give --key FILE, or --no-key"
        )


def written(path: Path) -> str:
    return (
        f"Wrote the recovery file {printable(str(path))}. Carry it away from this machine.\n"
        "It holds no data: it opens the newest checkpoint, whenever that was taken."
    )


def export_for_new_volume(folder: Path, path: Path, passphrase: str) -> None:
    from twinveil import Volume

    try:
        Volume.export_key(folder, path, passphrase=passphrase)
    except TwinveilError as error:
        raise CommandError(
            f"the volume was created, but not its recovery file ({error}): run "
            f"`twinveil key export --volume {quoted(folder)} FILE`"
        ) from error


def offer(folder: Path, passphrase: str) -> Path | None:
    """Ask where to write it, until that works or the answer is empty."""
    from twinveil import Volume

    while True:
        print(
            "The volume is created. Its recovery file is all that you need if this machine is "
            "lost.\nFile to write it to, or Enter for later: ",
            end="",
            file=sys.stderr,
            flush=True,
        )
        if not (name := sys.stdin.readline().strip()):
            return None
        try:
            path = new_path(name, folder)
            Volume.export_key(folder, path, passphrase=passphrase)
            return path
        except (ValueError, TwinveilError) as error:
            warn(str(error))
