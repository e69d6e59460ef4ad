"""`twinveil destroy`"""

import contextlib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from twinveil.cli.options import recovery_file
from twinveil.cli.settings import Settings
from twinveil.cli.terminal import keychain
from twinveil.cli.terminal.failures import CommandError
from twinveil.cli.terminal.output import warn
from twinveil_protocol.support.human import printable

_WORD = "destroy"


def destroy(
    settings: Settings,
    key: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Name the volume by its recovery file, not its folder."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
    skip_unreachable: Annotated[
        bool,
        typer.Option("--skip-unreachable", help="Go on without an agent, which keeps its part."),
    ] = False,
) -> None:
    """Remove a volume and its checkpoint from the clouds, for good."""
    from twinveil import Volume

    if key is not None and settings.volume is not None:
        raise ValueError("give --key or --volume, not both")
    settings = replace(settings, takes_clusters=True)
    path = settings.existing_folder() if key is None else recovery_file(key)
    name = printable(str(path))
    is_cluster = key is None and settings.is_cluster()
    if is_cluster and skip_unreachable:
        raise ValueError("every agent of a cluster volume must answer: none can be skipped")
    if not yes:
        _confirm(name, by_key=key is not None)
    passphrase, timeout = settings.passphrase(from_keyring=key is None), settings.timeout
    if is_cluster:
        from twinveil.cluster import ClusterVolume

        ClusterVolume.destroy(path, passphrase=passphrase, timeout=timeout)
    else:
        Volume.destroy(
            path, passphrase=passphrase, skip_unreachable=skip_unreachable, timeout=timeout
        )
    if key is None:
        _forget(path)
    lines = [f"Destroyed the volume of {name}."]
    if skip_unreachable:
        lines.append(
            "An agent that was skipped still stores its part. Once it is back, "
            "`twinveil destroy --key FILE` removes that."
        )
    settings.report({"destroyed": path}, "\n".join(lines))


def _forget(folder: Path) -> None:
    try:
        if keychain.forget(folder):
            with contextlib.suppress(OSError):
                folder.rmdir()  # unless the user keeps something else in it
    except CommandError as error:
        warn(f"{error}, and may still have the passphrase: run `twinveil key forget`")


def _confirm(name: str, *, by_key: bool) -> None:
    if not os.isatty(0):
        raise ValueError("there is no terminal to ask for confirmation on: give --yes")
    warning = (
        "If `restore` took the volume over, the restored folder is this very volume, and its data "
        "goes too. Only a read-out makes a separate one."
        if by_key
        else "If this folder is a copy of another, both are the same volume, and both lose their "
        "data. To be rid of only a copy, delete its folder instead."
    )
    print(
        f"This removes the volume of {name} from the clouds, with its checkpoint, for good.\n"
        f'{warning}\nType "{_WORD}" to go on: ',
        end="",
        file=sys.stderr,
        flush=True,
    )
    if sys.stdin.readline().strip().lower() != _WORD:
        raise CommandError("nothing was destroyed")
