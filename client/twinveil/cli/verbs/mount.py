"""`twinveil mount`"""

from typing import TYPE_CHECKING, Annotated

import typer

from twinveil.cli.checkpointing import CheckpointEvery
from twinveil.cli.options import Rate, size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared.file_verbs import refuse_inside, with_files
from twinveil.cli.shared.stopping import stopped_by_signal
from twinveil.cli.terminal.output import warn

if TYPE_CHECKING:
    from twinveil.files.catalogue.catalogue import Catalogue


def mount(
    settings: Settings,
    directory: Annotated[str, typer.Argument(metavar="DIR", help="An empty folder.")],
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every change.")] = False,
    pad_to: Annotated[int, size_option("Make all transfers up to this size look alike.")] = 0,
    checkpoint_every: CheckpointEvery = None,
    rate: Rate = None,
) -> None:
    """Show the volume's files as a folder, for any program to use.

    It runs until Ctrl-C or SIGTERM, and then unmounts and flushes. In an outage a call waits for
    --timeout, and then fails with EIO.
    """
    from twinveil.files.opened.posix import PosixTree
    from twinveil.frontends.mount import binding, mount_point
    from twinveil.frontends.mount.session import Session

    volume_folder, library = settings.existing_folder(), binding.load_library()
    folder = mount_point.prepare(directory)
    refuse_inside(volume_folder, str(folder))
    flushed = False

    def ready() -> None:
        settings.report({"path": str(folder), "read_only": read_only}, f"Mounted on {folder}")

    async def serve(catalogue: "Catalogue") -> None:
        nonlocal flushed
        await Session(library, PosixTree(catalogue, pad_to), warn).run(folder, read_only, ready)
        flushed = True

    with stopped_by_signal(lambda: flushed):
        with_files(settings.updated({"rate": rate}), serve, checkpoint_every)
