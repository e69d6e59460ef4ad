"""`twinveil cluster init`"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from twinveil.cli.options import size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared import recovery_files
from twinveil.cli.shared.cluster.opening import Dask, client_for, with_dask_options
from twinveil.cli.shared.tunings import Mirror, Preset
from twinveil.cli.terminal.notices import LOCAL_WARNING, ONE_CLOUD_NOTE
from twinveil_protocol.support.human import format_size, printable

if TYPE_CHECKING:
    from twinveil.cluster import ClusterStatus


@with_dask_options
def cluster_init(
    settings: Settings,
    dask: Dask,
    size: Annotated[int, size_option("Of all shards together. Rounded up to whole blocks.")],
    shards: Annotated[
        int, typer.Option(metavar="N", help="It cannot change later; see `plan --throughput`.")
    ],
    local: Annotated[
        bool, typer.Option("--local", help=f"Run the agents beside the workers. {LOCAL_WARNING}")
    ] = False,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INVITE",
            help="For cloud 0, and then for cloud 1. Give several such pairs, and the shards use "
            "them in turn. A single invite makes a one-cloud volume.",
        ),
    ] = None,
    block_size: Annotated[int, size_option("From 1KiB to 1MiB.")] = 4096,
    tuning: Annotated[Preset, typer.Option(help="As for init.")] = Preset.default,
    mirror: Mirror = None,
    insecure_one_provider: Annotated[
        bool, typer.Option("--insecure-one-provider", help="As for init.")
    ] = False,
    key: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Write the recovery file here. [default: with --agent, beside the folder]",
        ),
    ] = None,
    no_key: Annotated[bool, typer.Option("--no-key", help="Write no recovery file.")] = False,
) -> None:
    """Create a cluster volume, whose shards Dask workers hold, in a new or empty folder.

    Later commands use the same scheduler and TLS files, unless they are given others.
    """
    if local == bool(agent):
        raise ValueError("give either --local, or --agent INVITE once for each cloud")
    if no_key and key is not None:
        raise ValueError("give --key or --no-key, not both")

    from twinveil.cluster import AsyncClusterVolume
    from twinveil.cluster.runtime.schedulers import remember
    from twinveil_protocol.support.event_loop import run_in_loop

    folder, scheduler = settings.folder(), dask.named()
    create = partial(
        AsyncClusterVolume.create,
        folder,
        size + -size % max(1, block_size),
        block_size,
        shards=shards,
        agents=agent or "local",
        client=client_for(scheduler),
        tuning=tuning.value,
        mirror=mirror,
        insecure_one_provider=insecure_one_provider,
        timeout=settings.timeout,
    )
    # This checks the arguments and starts nothing, so a typo shows before the prompts do.
    create(passphrase="unused").close()
    key_file = None if key is None else recovery_files.new_path(key, folder)
    if agent and key is None and not no_key:
        recovery_files.check_beside(folder)
        key_file = recovery_files.beside(folder)
    passphrase = settings.passphrase(new=True)

    async def created() -> "ClusterStatus":
        async with create(passphrase=passphrase) as volume:
            remember(scheduler, folder, passphrase)
        if key_file is not None:
            await AsyncClusterVolume.export_key(folder, key_file, passphrase=passphrase)
        return volume.status()

    status = run_in_loop(created())
    workers = len({shard.worker for shard in status.shards})
    lines = [
        f"Created a cluster volume of {format_size(status.size)} in {printable(str(folder))}.",
        f"Shards: {len(status.shards)}. Workers that hold them: {workers}.",
        "If you lose the passphrase, all the data is lost.",
    ]
    if status.local:
        lines += ["So it is if you lose that folder, which holds the clouds too.", LOCAL_WARNING]
    elif key_file is None:
        lines.append("Keep a copy of its cluster.json elsewhere: that is the recovery file.")
    if key_file is not None:
        lines.append(recovery_files.written(key_file))
    if status.clouds == 1:
        lines.append(ONE_CLOUD_NOTE)
    settings.report(status, "\n".join(lines))
