"""`twinveil write`"""

from typing import Annotated

import typer

from twinveil.cli.checkpointing import CheckpointEvery
from twinveil.cli.options import STANDARD_STREAM, size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared.byte_ranges import copy_in
from twinveil.cli.shared.cluster.opening import BlockVolume, Dask, with_blocks, with_dask_options
from twinveil.cli.shared.loading import Load, suggest_load
from twinveil.cli.shared.streams import Source
from twinveil.cli.terminal.progress import progress, steps
from twinveil_protocol.support.human import format_size


@with_dask_options
def write(
    settings: Settings,
    dask: Dask,
    file: Annotated[str, typer.Argument(metavar="FILE", help="- is standard input.")],
    offset: Annotated[int, size_option("Where in the volume to start.")] = 0,
    checkpoint_every: CheckpointEvery = None,
    load: Load = False,
) -> None:
    """Copy a file's bytes into the volume."""
    if file == settings.passphrase_file == STANDARD_STREAM:
        raise ValueError("standard input cannot carry both the passphrase and the data")
    if load and offset:
        raise ValueError("a load starts at offset 0, so --load cannot go with --offset")

    async def copy(volume: BlockVolume) -> int:
        if load:
            with steps("Loading") as show:
                return await volume.load(source.file, progress=show)
        suggest_load(volume, None if offset else source.size_bytes)
        with progress("Writing", source.size_bytes) as advance:
            return await copy_in(volume, offset, source, advance)

    with Source(file) as source:
        length = with_blocks(settings, dask, copy, checkpoint_every)
    settings.report(
        {"offset": offset, "length": length},
        f"Wrote {length} bytes ({format_size(length)}) at offset {offset}.",
    )
