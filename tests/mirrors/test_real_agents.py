"""The commands, against agent processes: on S3 (moto) and Azure (Azurite), and of release 0.1.0."""

import json
import random
import shutil

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.end_to_end import filled
from tests.support.processes import AgentProcess, running, running_agents
from twinveil import Access, Tuning, Volume

TUNING = Tuning(uploads=16, reads_per_merge=12, slack=6, partitions=3)


def test_both_buckets_and_the_folder_are_lost_and_every_file_comes_back(tmp_path, moto, azurite):
    bucket, container = moto.new_bucket(), azurite.new_container()
    blobs = azurite.client.get_container_client(container.name)
    cli, restored, key = Cli(tmp_path / "volume"), Cli(tmp_path / "restored"), tmp_path / "key"
    files = {f"{size}.bin": random.Random(size).randbytes(size) for size in (0, 5000, 300_000)}
    (tree := tmp_path / "tree").mkdir()
    for name, data in files.items():
        (tree / name).write_bytes(data)

    def keys_in_s3():
        return [x["Key"] for x in moto.client.list_objects_v2(Bucket=bucket.name)["Contents"]]

    with running_agents(tmp_path, [bucket, container, None]) as (aws, azure, spare):
        invites = [aws.invite(), azure.invite()]
        Volume.create(
            cli.folder, 2**19, 1024, agents=invites, passphrase=PASSPHRASE, tuning=TUNING
        ).close()
        cli("put", "-r", tree, "/tree")
        with filled.reopen(cli.folder) as volume:
            volume.checkpoint()
            while volume.status().stash_blocks > 100:  # so that the files are in the clouds
                volume.access([Access(None)] * 64)
        assert any("/mirrors/" in name for name in keys_in_s3())

        for name in keys_in_s3():
            moto.client.delete_object(Bucket=bucket.name, Key=name)
        cli("cat", "/tree/5000.bin", code=1)
        with AgentProcess(tmp_path / "heir", bucket) as heir:
            said = cli("agents", "add", "--replaces", aws.address, heir.invite()).stdout
            assert b"Wrote the recovery file" in said
            cli("key", "export", key)
            with filled.reopen(cli.folder) as volume:
                found = volume.check()
                assert found.damage == () and found.levels == found.mirrors and found.pieces

            for blob in list(blobs.list_blobs()):
                blobs.delete_blob(blob.name)
            shutil.rmtree(cli.folder)
            recovery = Volume.restore(
                key,
                restored.folder,
                passphrase=PASSPHRASE,
                agents=[spare.invite()],
                skip_unreachable=True,
            )
            assert recovery.lost_blocks == () and recovery.warnings
        restored("get", "-r", "/tree", tmp_path / "back")
    assert {path.name: path.read_bytes() for path in (tmp_path / "back").iterdir()} == files


def test_mirrors_that_are_turned_on_later_repair_rot_and_outlast_a_cloud(tmp_path):
    old, new, cli = AgentProcess(tmp_path / "a"), AgentProcess(tmp_path / "b"), Cli(tmp_path / "v")
    with running(old, new):
        options = {"agents": [old.invite(), new.invite()], "tuning": TUNING, "mirror": False}
        with Volume.create(cli.folder, 2**17, 1024, passphrase=PASSPHRASE, **options) as volume:
            data = filled.fill(volume, 1)
        status = json.loads(cli("mirror", "on", "--json").stdout)
        assert (status["mirror"], status["unfinished_copies"]) == (True, False)

        for path in filled.stored_files([old], status["id"], "/levels/"):
            filled.rot(path)
        assert b"twinveil repair" in cli("check", code=20).stderr
        assert json.loads(cli("repair", "--json").stdout)["repaired"]
        assert Volume.inspect(cli.folder, passphrase=PASSPHRASE).repairs > 0
        new.kill()
        recovery = Volume.salvage(
            cli.folder, tmp_path / "copy", passphrase=PASSPHRASE, agents=[old.invite()], timeout=2
        )
        assert recovery.lost_blocks == () and filled.content(tmp_path / "copy") == data
