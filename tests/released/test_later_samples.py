"""What each release after 0.1.0 stored in the newer formats opens, whole, in this one."""

import contextlib
import hashlib
import json

import pytest

from tests.client.cli.helpers import Cli
from tests.client.frontends.s3.serving import Key, Served, keys_in, refused
from tests.released import later_samples
from tests.released.samples import ARCHIVES, BLOCKS, PASSPHRASE, raw_blocks, unpack
from tests.support.processes import running_agents
from twinveil import LoadError, Volume
from twinveil.cluster import ClusterVolume


@pytest.fixture(params=ARCHIVES[1:], ids=lambda path: path.parent.name)
def sample(request, tmp_path):
    return unpack(request.param, tmp_path)


@contextlib.contextmanager
def serving(top, tmp_path):
    """Starts today's agents on the old stores, and maps their names to where they now listen."""
    old = Volume.inspect(top / "files", passphrase=PASSPHRASE).agents
    with running_agents(tmp_path, [top / "store-0", top / "store-1"]) as agents:
        yield {info.name: agents[info.cloud].address for info in old}


def test_a_chain_is_attached_with_its_objects_and_users(sample, tmp_path):
    top, cli = sample / "chained", Cli(tmp_path / "attached", PASSPHRASE)
    key, user = top / "recovery-file", Key(*json.loads((top / "user.json").read_text()))
    with serving(top, tmp_path) as addresses:
        with Volume.attach(key, cli.folder, passphrase=PASSPHRASE, addresses=addresses) as volume:
            check = volume.check()
            assert check.mirrors and check.pieces and not check.damage
        with contextlib.closing(Served(cli, user)) as gateway:
            assert cli("cat", "/edited").stdout == later_samples.AT_END
            s3 = gateway.client()
            assert keys_in(s3, "bucket") == sorted(later_samples.OBJECTS)
            for name, data in later_samples.OBJECTS.items():
                found = s3.get_object(Bucket="bucket", Key=name)
                assert found["Body"].read() == data
                assert found["ETag"] == f'"{hashlib.md5(data).hexdigest()}"'
                assert found.items() >= later_samples.DESCRIPTION.items()
            with refused(403, "AccessDenied"):
                s3.create_bucket(Bucket="another")
            gateway.stop()


def test_the_folder_goes_on_and_the_explicit_checkpoint_is_restored(sample, tmp_path):
    top, restored = sample / "chained", tmp_path / "restored"
    with serving(top, tmp_path) as addresses:
        with Volume.open(top / "files", passphrase=PASSPHRASE, connect=False) as volume:
            for name, address in addresses.items():
                volume.set_agent_address(name, address)
            volume.read_blocks(list(range(BLOCKS)) * 8)
        assert Cli(top / "files", PASSPHRASE)("cat", "/edited").stdout == later_samples.AT_END
        how = {"passphrase": PASSPHRASE, "addresses": addresses, "checkpoint": "explicit"}
        assert Volume.restore(top / "recovery-file", restored, **how).lost_blocks == ()
        assert Cli(restored, PASSPHRASE)("cat", "/edited").stdout == later_samples.AT_EXPLICIT


def test_an_unfinished_load_is_finished_from_its_spool(sample):
    with Volume.open(sample / "loading", passphrase=PASSPHRASE) as volume:
        with pytest.raises(LoadError):
            volume.read_block(1)
        volume.load()
        assert volume.read_blocks(range(BLOCKS)) == raw_blocks()


def test_a_cluster_volume_opens(sample):
    with ClusterVolume.open(sample / "cluster", passphrase=PASSPHRASE) as volume:
        assert volume.read_blocks(range(BLOCKS)) == raw_blocks()
        assert not volume.status().losses
