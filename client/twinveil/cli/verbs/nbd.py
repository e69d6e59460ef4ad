"""`twinveil nbd`"""

import asyncio
import math
import signal
from pathlib import Path
from typing import Annotated

import typer

from twinveil.cli.checkpointing import CheckpointEvery
from twinveil.cli.options import Rate
from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster.opening import BlockVolume, Dask, with_blocks, with_dask_options
from twinveil.cli.terminal.output import warn
from twinveil.frontends.nbd import listening


@with_dask_options
def nbd(
    settings: Settings,
    dask: Dask,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", readable=False, help="Listen on this owner-only Unix socket."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="NUMBER",
            help="Listen on this loopback port, which any local user can use. 0 picks a free one.",
        ),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every change.")] = False,
    checkpoint_every: CheckpointEvery = None,
    rate: Rate = None,
) -> None:
    """Serve the volume as a block device, over NBD.

    It runs until SIGTERM. An outage delays requests for as long as it lasts, unless --timeout is
    given.
    """
    if socket is not None and port is None:
        place = listening.on_path(socket.expanduser())
    elif port is not None and socket is None:
        place = listening.on_port(port)
    else:
        raise ValueError("say where to listen: give either --socket PATH or --port NUMBER")

    async def serve(volume: BlockVolume) -> None:
        from twinveil.frontends.nbd.server import Server

        server, loop = Server(volume, read_only=read_only, warn=warn), asyncio.get_running_loop()

        def terminate() -> None:
            loop.remove_signal_handler(signal.SIGTERM)  # a second one does not wait
            server.stop()

        loop.add_signal_handler(signal.SIGTERM, terminate)
        settings.report(
            {"uri": listener.uri, "size": volume.size, "read_only": read_only},
            f"Serving {listener.uri}",
        )
        await server.run(listener.socket)

    settings.existing_folder()
    with place as listener:  # first, so that a bad place is refused before the passphrase prompt
        patient = settings.updated({"rate": rate}).with_default_timeout(math.inf)
        with_blocks(patient, dask, serve, checkpoint_every)
