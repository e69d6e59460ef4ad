"""`twinveil agents add`"""

from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared.repairs import with_bar
from twinveil.cli.shared.roster import report_change


def agents_add(
    settings: Settings,
    invite: Annotated[str, typer.Argument(metavar="INVITE", help="From the new agent.")],
    cloud: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="0 or 1. Needed unless a shared store or --replaces tells. An agent learns its "
            "cloud's secrets for good, so check with `twinveil agents list`.",
        ),
    ] = None,
    replaces: Annotated[
        str | None,
        typer.Option(
            metavar="AGENT",
            help="Take over this agent's partitions, and remove it. It may be dead if the two "
            "share a store, or if the volume has mirrors: its side is then rebuilt from the other "
            "cloud. If that is interrupted, run the same command again.",
        ),
    ] = None,
) -> None:
    """Give a new agent its share of a cloud's partitions."""
    from twinveil.service.requests import AddAgent

    request = AddAgent(invite, cloud, replaces)
    here = None if replaces is None else with_bar("Replacing", request.carry_out)
    name, status = settings.perform(request, here)
    instead = "" if replaces is None else f", in place of {replaces}"
    report_change(settings, status, f"Added the agent {name}{instead}.", added=name)
