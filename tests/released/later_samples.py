"""Samples of the formats that came after release 0.1.0. All their keys are throwaways."""

import contextlib
import json
import shutil
from pathlib import Path
from unittest.mock import patch

from tests.client.cli.helpers import Cli
from tests.client.frontends.s3.serving import Served, add_user
from tests.released.samples import BLOCK, BLOCKS, PASSPHRASE, contents, raw_blocks
from tests.support.processes import running_agents
from twinveil import Volume
from twinveil.cluster import ClusterVolume
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

# Archives hold these values, so they may never change.
OBJECTS = {"a": contents(3), "a/b": contents(2 * BLOCK + 7), "..//" + "k" * 300: contents(1)}
DESCRIPTION = {"ContentType": "text/x-sample", "Metadata": {"colour": "green"}}
AT_EXPLICIT = contents(40 * BLOCK)  # its block map has two heights
AT_END = AT_EXPLICIT[:5] + b"changed" + AT_EXPLICIT[12:] + bytes(100 * BLOCK) + b"past a hole"


def make(top: Path, scratch: Path) -> None:
    (folder := top / "chained").mkdir()
    with running_agents(scratch, [folder / "store-0", folder / "store-1"]) as agents:
        _make_chained(folder, [agent.invite() for agent in agents])
        for agent in agents:
            agent.stop()
    _make_loading(top / "loading")
    _make_cluster(top / "cluster")


def _make_chained(top: Path, invites: list[str]) -> None:
    """Mirrors, an explicit checkpoint and later automatic ones, and the S3 gateway's entries."""
    folder = top / "files"
    how = {"agents": invites, "passphrase": PASSPHRASE, "checkpoints": "manual"}
    Volume.create(folder, 2 * BLOCKS * BLOCK, BLOCK, **how).close()
    cli = Cli(folder, PASSPHRASE)
    with TwinveilFileSystem(folder, passphrase=PASSPHRASE) as files:
        files.pipe_file("/edited", AT_EXPLICIT)
    with (
        patch("twinveil.state.state.records_floor_bytes", return_value=2**12),
        Volume.open(folder, passphrase=PASSPHRASE) as volume,
    ):
        volume.read_blocks(list(range(BLOCKS)) * 4)  # so that the file is in levels
        volume.set_checkpoints("auto")
        volume.checkpoint()  # a base, with less padding to keep the archive small
    with TwinveilFileSystem(folder, passphrase=PASSPHRASE) as files:
        with files.open("/edited", "r+b") as file:
            file.seek(5)
            file.write(b"changed")
            file.seek(140 * BLOCK)
            file.write(b"past a hole")
        key = add_user(cli, "sample", "--bucket", "bucket")
        with contextlib.closing(Served(cli, key)) as gateway:
            (s3 := gateway.client()).create_bucket(Bucket="bucket")
            for name, data in OBJECTS.items():
                s3.put_object(Bucket="bucket", Key=name, Body=data, **DESCRIPTION)
            gateway.stop()
    with Volume.open(folder, passphrase=PASSPHRASE) as volume:
        volume.read_blocks(list(range(BLOCKS)) * 2)
        volume.settle()
    (top / "serve.log").unlink()
    (top / "user.json").write_text(json.dumps(key))
    Volume.export_key(folder, top / "recovery-file", passphrase=PASSPHRASE)


def _make_loading(folder: Path) -> None:
    """A load that was stopped halfway, and whose source is left only in its spool."""

    def stop(done: int, total: int) -> None:
        if done >= total // 2:
            raise InterruptedError

    volume = Volume.create(folder, BLOCKS * BLOCK, BLOCK, agents="local", passphrase=PASSPHRASE)
    with volume, contextlib.suppress(InterruptedError):
        volume.load(iter(raw_blocks()), progress=stop)


def _make_cluster(folder: Path) -> None:
    with ClusterVolume.create(
        folder, BLOCKS * BLOCK, BLOCK, shards=2, agents="local", passphrase=PASSPHRASE
    ) as volume:
        volume.write_blocks({i: x for i, x in enumerate(raw_blocks()) if any(x)})
        volume.read_blocks(range(BLOCKS))
        volume.settle()
    shutil.rmtree(folder / "run")
