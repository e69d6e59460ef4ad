"""`twinveil cat`"""

from typing import Annotated

import typer

from twinveil.cli.checkpointing import CheckpointEvery
from twinveil.cli.options import STANDARD_STREAM
from twinveil.cli.settings import Settings
from twinveil.cli.shared.file_verbs import PadTo, send_to_stream
from twinveil.cli.shared.streams import Sink


def cat(
    settings: Settings,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files in the volume.")],
    pad_to: PadTo = 0,
    checkpoint_every: CheckpointEvery = None,
) -> None:
    """Write files to standard output."""
    send_to_stream(settings, paths, Sink(STANDARD_STREAM), pad_to, checkpoint_every)
