"""What the `agents` verbs share: naming an agent, showing the roster, and changing it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared import recovery_files
from twinveil.cli.terminal.failures import CommandError
from twinveil.cli.terminal.output import quoted, table
from twinveil.errors import UNCONFIRMED_AGENTS, TwinveilError

if TYPE_CHECKING:
    from twinveil import Status

Agent = Annotated[
    str, typer.Argument(metavar="AGENT", help="Its address, or its name or the start of it.")
]
NewKey = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="Write the new recovery file here. [default: beside the folder]"
    ),
]
Values = dict[str, object]


def roster_table(status: "Status") -> str:
    rows: list[Sequence[object]] = [("cloud", "name", "address", "partitions")]
    # A local agent's address is new at each open.
    rows += [
        (x.cloud, x.name, "local" if status.local else x.address, x.partitions)
        for x in sorted(status.agents, key=lambda agent: agent.cloud)
    ]
    return table(rows)


def change_roster(
    settings: Settings, key: str | None, change: Callable[[Settings], tuple[str, "Status", Values]]
) -> None:
    """Make a change that outdates the recovery file, and write the new one.

    `change` returns a headline, the new status, and further values for `--json`.
    """
    folder = settings.existing_folder()
    path = recovery_files.beside(folder) if key is None else recovery_files.new_path(key, folder)
    settings = settings.with_passphrase()
    headline, status, values = change(settings)
    lines = [headline, roster_table(status)]
    try:
        settings.export_key(path)
    except TwinveilError as error:
        raise CommandError(
            f"{headline} But the new recovery file was not written ({error}): run "
            f"`twinveil key export --volume {quoted(folder)} FILE`"
        ) from error
    lines += [recovery_files.written(path), "Delete the older ones, which list the old agents."]
    lines += [f"Warning: {UNCONFIRMED_AGENTS.format(x)}." for x in status.unconfirmed_former_agents]
    settings.report({**values, "agents": status.agents, "recovery_file": path}, "\n".join(lines))
