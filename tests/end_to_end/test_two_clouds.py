"""One agent on S3 (moto) and one on Azure (Azurite)."""

import random
from pathlib import Path

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.support.emulators import Azurite, Moto
from tests.support.processes import running_agents
from twinveil import Volume


def test_all_three_parties_restart_with_caches_wiped(
    tmp_path: Path, moto: Moto, azurite: Azurite
) -> None:
    bucket, container = moto.new_bucket(), azurite.new_container()
    data, cli = random.Random(2).randbytes(4 * 2**20), Cli(tmp_path / "volume")
    with running_agents(tmp_path, [bucket, container]) as (aws, azure):
        cli("init", "--size", len(data), "--agent", aws.invite(), "--agent", azure.invite())
        with Volume.open(cli.folder, passphrase=PASSPHRASE) as volume:
            # A block in flight cannot be evicted, so one large call would leave all in the stash.
            for start in range(0, len(data), 2**17):
                volume.pwrite(start, data[start : start + 2**17])
            volume.settle()
            status = volume.status()
        assert status.stash_blocks < 1024 / 2
        objects = moto.client.list_objects_v2(Bucket=bucket.name)["Contents"]
        blobs = azurite.client.get_container_client(container.name).list_blobs()
        held = sum(x["Size"] for x in objects), sum(x.size for x in blobs)
        assert min(held) > 2**16
        assert sum(held) >= status.stored_bytes

        for agent, kill in ((aws, False), (azure, True)):
            assert any(path.is_file() for path in agent.cache.rglob("*"))
            agent.restart(kill=kill, wipe_cache=True)
        assert cli("read", "-").stdout == data
