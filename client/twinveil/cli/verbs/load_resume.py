"""`twinveil load resume`"""

from typing import TYPE_CHECKING

from twinveil.cli.settings import Settings
from twinveil.cli.terminal.progress import steps
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import AsyncVolume


def load_resume(settings: Settings) -> None:
    """Finish an interrupted load of a stream or of files."""

    async def resume(volume: "AsyncVolume") -> int:
        with steps("Loading") as progress:
            return await volume.load(progress=progress)

    length = settings.run(resume)
    settings.report({"length": length}, f"Loaded {length} bytes ({format_size(length)}).")
