"""`twinveil load abandon`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster.opening import Dask, with_blocks, with_dask_options


@with_dask_options
def load_abandon(settings: Settings, dask: Dask) -> None:
    """Give up an unfinished load, which leaves the volume empty."""
    abandoned = with_blocks(settings, dask, lambda volume: volume.abandon_load())
    settings.report(
        {"abandoned": abandoned},
        "Abandoned the load. The volume is empty." if abandoned else "No load is unfinished.",
    )
