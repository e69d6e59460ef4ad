"""`twinveil cluster give-up`"""

import os
import sys
from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster.losses import describe_loss
from twinveil.cli.shared.cluster.opening import Dask, client_for, way_in, with_dask_options
from twinveil.cli.terminal.failures import CommandError

_WORDS = "give up"


@with_dask_options
def cluster_give_up(
    settings: Settings,
    dask: Dask,
    shard: Annotated[int, typer.Argument(metavar="SHARD", help="Its number, from the error.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
) -> None:
    """Take a shard whose disk is lost back to its last checkpoint, without the later writes.

    A shard that a worker still has, or that was closed, loses nothing.
    """
    from twinveil.cluster import ClusterVolume

    if not yes and not os.isatty(0):
        raise ValueError("there is no terminal to ask for confirmation on: give --yes")
    folder, scheduler, passphrase = way_in(settings, dask)
    if not yes:
        _confirm(shard)
    loss = ClusterVolume.give_up_shard(
        folder, shard, passphrase=passphrase, client=client_for(scheduler), timeout=settings.timeout
    )
    text = f"A worker has shard {shard} as it last was, so this command gave up nothing."
    if loss is not None:
        text = (
            f"{describe_loss(loss)}\nThe clouds cannot tell which blocks those were. They lie all "
            "over the volume, so write again whatever was written after that time."
        )
    settings.report({"shard": shard, "loss": loss}, text)


def _confirm(shard: int) -> None:
    print(
        f"If no worker has shard {shard}, this undoes all writes to it since its last checkpoint.\n"
        "If its machine is only paused or restarting, bring that back instead: nothing is lost.\n"
        f'Type "{_WORDS}" to go on: ',
        end="",
        file=sys.stderr,
        flush=True,
    )
    if sys.stdin.readline().strip().lower() != _WORDS:
        raise CommandError("nothing was given up")
