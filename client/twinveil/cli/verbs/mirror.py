"""`twinveil mirror`"""

from enum import StrEnum
from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared.repairs import with_bar
from twinveil_protocol.support.human import format_size


class Switch(StrEnum):
    on = "on"
    off = "off"


def mirror(
    settings: Settings,
    switch: Annotated[Switch, typer.Argument(metavar="on|off", case_sensitive=False)],
) -> None:
    """Keep every level in both clouds, so that either can be lost, or stop doing so.

    Mirrors double the storage. If this is interrupted, run it again.
    """
    from twinveil.service.requests import SetMirror

    request = SetMirror(switch is Switch.on)
    label = "Mirroring" if request.on else "Checking the levels"
    status = settings.perform(request, with_bar(label, request.carry_out))
    outcome = "on: either cloud can be lost" if status.mirror else "off: no cloud may be lost"
    stored = format_size(status.stored_bytes)
    settings.report(status, f"Mirrors are {outcome}. The clouds store {stored}.")
