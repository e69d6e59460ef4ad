"""`twinveil load resume`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster.opening import BlockVolume, Dask, with_blocks, with_dask_options
from twinveil.cli.terminal.progress import steps
from twinveil_protocol.support.human import format_size


@with_dask_options
def load_resume(settings: Settings, dask: Dask) -> None:
    """Finish an interrupted load of a stream or of files."""

    async def resume(volume: BlockVolume) -> int:
        with steps("Loading") as progress:
            return await volume.load(progress=progress)

    length = with_blocks(settings, dask, resume)
    settings.report({"length": length}, f"Loaded {length} bytes ({format_size(length)}).")
