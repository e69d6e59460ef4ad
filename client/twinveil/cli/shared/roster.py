"""What the `agents` verbs share: how an agent is named, and how the roster is shown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.terminal.output import quoted, table

if TYPE_CHECKING:
    from twinveil import Status

Agent = Annotated[
    str, typer.Argument(metavar="AGENT", help="Its address, or its name or the start of it.")
]


def roster_table(status: "Status") -> str:
    rows: list[Sequence[object]] = [("cloud", "name", "address", "partitions")]
    # A local agent's address is new at each open.
    rows += [
        (x.cloud, x.name, "local" if status.local else x.address, x.partitions)
        for x in sorted(status.agents, key=lambda agent: agent.cloud)
    ]
    return table(rows)


def report_change(settings: Settings, status: "Status", headline: str, **values: object) -> None:
    lines = [
        headline,
        roster_table(status),
        "A recovery file lists the agents, so export it again once the volume is closed:",
        f"  twinveil key export --volume {quoted(settings.folder())} NEW_FILE",
    ]
    settings.report({**values, "agents": status.agents}, "\n".join(lines))
