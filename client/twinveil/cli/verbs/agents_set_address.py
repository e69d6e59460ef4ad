"""`twinveil agents set-address`"""

from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared.roster import Agent, report_change
from twinveil_protocol.wire.address import split_address


def agents_set_address(
    settings: Settings,
    agent: Agent,
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Where it answers now.")],
) -> None:
    """Record where an agent has moved to."""
    from twinveil.service.requests import SetAddress

    split_address(address)  # a typo shows before the prompt does
    status = settings.perform(SetAddress(agent, address))
    report_change(settings, status, f"The agent answers at {address}.")
