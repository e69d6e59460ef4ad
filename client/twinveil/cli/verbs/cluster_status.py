"""`twinveil cluster status`"""

from typing import TYPE_CHECKING, Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster.losses import describe_loss
from twinveil.cli.shared.cluster.opening import Dask, with_cluster, with_dask_options
from twinveil.cli.terminal.output import moment, table
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil.cluster import AsyncClusterVolume, ClusterStatus


@with_dask_options
def cluster_status(
    settings: Settings,
    dask: Dask,
    remember: Annotated[
        bool, typer.Option("--remember", help="Have later commands use this --scheduler too.")
    ] = False,
) -> None:
    """Describe a cluster volume: which worker holds each shard, and what was ever lost.

    It opens the volume, beside any other users, and so needs the workers and the agents.
    """
    if remember and dask.scheduler is None:
        raise ValueError("say which to remember: give --scheduler ADDRESS, or --scheduler local")

    async def look(volume: "AsyncClusterVolume") -> "ClusterStatus":
        return volume.status()

    found = with_cluster(settings, dask, look, remember=remember)
    agents = "local, so nothing is hidden from the owner of the workers' machine"
    if not found.local:
        agents = ", ".join(f"{x.address} (cloud {x.cloud})" for x in found.agents)
    rows: list[tuple[str, object]] = [
        ("Folder", settings.folder()),
        ("Id", found.id),
        ("Size", f"{format_size(found.size)} ({found.size} bytes)"),
        ("Blocks", f"{found.size // found.block_size} of {format_size(found.block_size)}"),
        ("Shards", len(found.shards)),
        ("Agents", agents),
        ("In the clouds", format_size(found.stored_bytes)),
        ("Mirrors", "on" if found.mirror else "off"),
        ("Failed checks", found.failed_checks),
    ]
    if found.unfinished_load:
        rows.append(("Load", "unfinished: see `twinveil load --help`"))
    parts = [table(rows), table(_shards(found)), *map(describe_loss, found.losses)]
    settings.report(found, "\n\n".join(parts))


def _shards(found: "ClusterStatus") -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = [("Shard", "Worker", "Accesses", "Checkpoint", "Folder")]
    for x in found.shards:
        taken = "none" if x.volume.checkpoint_at is None else moment(x.volume.checkpoint_at)
        rows.append((x.index, x.worker, x.volume.accesses, taken, x.folder))
    return rows
