"""`twinveil grow`"""

from typing import Annotated

from twinveil.cli.options import size_option
from twinveil.cli.settings import Settings
from twinveil_protocol.support.human import format_size


def grow(
    settings: Settings,
    size: Annotated[int, size_option("The new size in all. Rounded up to whole blocks.")],
) -> None:
    """Make the volume larger. No data moves."""
    from twinveil.service.requests import Grow

    status = settings.perform(Grow(size))
    settings.report(
        status,
        f"The volume has {format_size(status.size)}: "
        f"{status.size // status.block_size} blocks of {format_size(status.block_size)}.",
    )
