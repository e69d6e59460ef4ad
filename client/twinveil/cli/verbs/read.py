"""`twinveil read`"""

import os
from typing import Annotated

import typer

from twinveil.cli.checkpointing import CheckpointEvery
from twinveil.cli.options import size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared.byte_ranges import copy_out, room_after
from twinveil.cli.shared.cluster.opening import BlockVolume, Dask, with_blocks, with_dask_options
from twinveil.cli.shared.file_verbs import refuse_inside
from twinveil.cli.shared.streams import Sink
from twinveil.cli.terminal.progress import progress
from twinveil_protocol.support.human import format_size


@with_dask_options
def read(
    settings: Settings,
    dask: Dask,
    file: Annotated[str, typer.Argument(metavar="FILE", help="- is standard output.")],
    offset: Annotated[int, size_option("Where in the volume to start.")] = 0,
    length: Annotated[int | None, size_option("How much. [default: to the volume's end]")] = None,
    checkpoint_every: CheckpointEvery = None,
) -> None:
    """Copy bytes from the volume into a file."""
    sink, folder = Sink(file), settings.existing_folder()
    if sink.is_standard_output:
        if settings.json:
            raise ValueError("standard output cannot carry both the data and --json")
    else:
        refuse_inside(folder, file)

    async def copy(volume: BlockVolume) -> int:
        size_bytes = room_after(volume, offset) if length is None else length
        on_screen = sink.is_standard_output and os.isatty(1)
        with progress("Reading", size_bytes, hidden=on_screen) as advance:
            await copy_out(volume, offset, size_bytes, sink.write, advance)
        sink.is_whole = True  # even if the checkpoint that follows fails
        return size_bytes

    with sink:
        done = with_blocks(settings, dask, copy, checkpoint_every)
    if not sink.is_standard_output:
        settings.report(
            {"offset": offset, "length": done},
            f"Read {done} bytes ({format_size(done)}) from offset {offset}.",
        )
