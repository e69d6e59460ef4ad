"""`twinveil init`"""

import sys
from dataclasses import asdict, replace
from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from twinveil.cli.options import size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared import recovery_files
from twinveil.cli.shared.new_volume import OneProvider
from twinveil.cli.shared.tunings import Mirror, Preset, advice
from twinveil.cli.terminal.notices import LOCAL_WARNING, ONE_CLOUD_NOTE
from twinveil.cli.terminal.output import quoted, warn
from twinveil_protocol.support.human import format_size, printable


class Mode(StrEnum):
    auto = "auto"
    manual = "manual"


def init(
    settings: Settings,
    size: Annotated[int, size_option("Such as 64MiB or 1G. Rounded up to whole blocks.")],
    local: Annotated[
        bool, typer.Option("--local", help=f"Run both agents here. {LOCAL_WARNING}")
    ] = False,
    local_single: Annotated[
        bool, typer.Option("--local-single", help="As --local, but with one cloud.")
    ] = False,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INVITE",
            help="Once for each cloud: twice, or once for a one-cloud volume at about six times "
            "the traffic. An invite works only once.",
        ),
    ] = None,
    block_size: Annotated[int, size_option("From 1KiB to 1MiB.")] = 4096,
    tuning: Annotated[
        Preset | None,
        typer.Option(
            help="frugal has the client send a little less. economy has the clouds send much "
            "less, and takes more of the client's disk. `twinveil plan` compares them."
        ),
    ] = None,
    mirror: Mirror = None,
    checkpoints: Annotated[
        Mode | None,
        typer.Option(
            help="auto takes a checkpoint every few minutes and at the end of each command. "
            "[default: auto with --agent]"
        ),
    ] = None,
    key: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Write the recovery file here. [default with --agent: ask at a terminal, or else "
            "beside the folder]",
        ),
    ] = None,
    no_key: Annotated[bool, typer.Option("--no-key", help="Write no recovery file.")] = False,
    insecure_one_provider: OneProvider = False,
) -> None:
    """Create a volume in a new or empty folder."""
    if local + local_single + bool(agent) != 1 or len(agent or ()) > 2:
        raise ValueError(
            "give either --local, --local-single, or --agent INVITE once for each cloud: "
            "twice at most"
        )
    if no_key and key is not None:
        raise ValueError("give --key or --no-key, not both")

    from twinveil import AsyncVolume, Status, TwinveilError
    from twinveil_protocol.support.event_loop import run_in_loop

    folder, size = settings.folder(), size + -size % max(1, block_size)
    create = partial(
        AsyncVolume.create,
        folder,
        size,
        block_size,
        agents=agent or ("local" if local else "local-single"),
        tuning=(tuning or Preset.default).value,
        mirror=mirror,
        checkpoints=None if checkpoints is None else checkpoints.value,
        insecure_one_provider=insecure_one_provider,
        timeout=settings.timeout,
    )
    # This checks the arguments and starts nothing, so a typo shows before the prompts do.
    create(passphrase="unused").close()
    key_file = None if key is None else recovery_files.new_path(key, folder)
    is_undecided = bool(agent) and key is None and not no_key
    asks = is_undecided and not settings.json and recovery_files.is_offered()
    if is_undecided and not asks:
        recovery_files.check_beside(folder)
    hint = advice(size, block_size, len(agent)) if agent and tuning is None else None
    if hint and sys.stderr.isatty():  # in time to stop, before an invite is spent
        warn(hint)
        hint = None
    passphrase = settings.passphrase(new=True)

    async def created() -> tuple[Status, TwinveilError | None]:
        volume = await create(passphrase=passphrase)
        try:
            await volume.close(check=True)
        except TwinveilError as error:
            return volume.status(), error
        return volume.status(), None  # after the close, and so with its checkpoint

    status, unclosed = run_in_loop(created())
    if is_undecided and not asks:
        key_file = recovery_files.beside(folder)
    if key_file is not None:
        recovery_files.export_for_new_volume(folder, key_file, passphrase)
    elif asks:
        key_file = recovery_files.offer(folder, passphrase)
    if key_file is not None:
        status = replace(status, recovery_file="current")
    lines = [
        f"Created a volume of {format_size(status.size)} in {printable(str(folder))}: "
        f"{status.size // status.block_size} blocks of {format_size(status.block_size)}.",
        "If you lose the passphrase, all the data is lost.",
    ]
    if status.local:
        lines += ["So it is if you lose that folder, which holds the clouds too.", LOCAL_WARNING]
    elif key_file is None:
        lines += [
            "So it is if you lose that folder, unless you have a recovery file:",
            f"  twinveil key export --volume {quoted(folder)} FILE",
        ]
    if key_file is not None:
        lines.append(recovery_files.written(key_file))
    if not status.local and status.checkpoints == "manual":
        lines += [
            "A recovery file brings back only what was written before the last checkpoint:",
            f"  twinveil checkpoint --volume {quoted(folder)}",
        ]
    if status.clouds == 1:
        lines.append(ONE_CLOUD_NOTE)
    elif not status.mirror:
        lines.append("It has no mirrors, so if either cloud is lost, so is data.")
    if hint:
        lines.append(hint)
    settings.report(asdict(status) | {"recovery_file_path": key_file}, "\n".join(lines))
    if unclosed is not None:
        raise unclosed
