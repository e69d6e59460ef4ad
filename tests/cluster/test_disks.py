"""Shards that move, or lose their disks, and the one holder that each has throughout."""

import asyncio
import math
import shutil
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from tests.cluster import probe
from tests.cluster.rig import PASSPHRASE, block
from tests.support.processes import AgentProcess
from twinveil import AgentUnreachableError, StaleStateError, Volume, VolumeLockedError
from twinveil.cluster import ClusterVolume
from twinveil.cluster.manifest import read_manifest
from twinveil.cluster.messages import Grant, Place
from twinveil.cluster.shard import generations
from twinveil.cluster.shard.disk import Disk
from twinveil.cluster.shard.opening import Opener


def fill(volume, text, blocks=range(64)):
    volume.write_blocks({x: block(f"{text} {x}") for x in blocks})


def texts(volume):
    return [x.split(b" ")[0].rstrip(b"\0").decode() for x in volume.read_blocks(range(64))]


def test_a_shard_moves_with_no_loss_and_survives_the_removal_of_its_open_folder(rig, tmp_path):
    with rig.create(tmp_path / "v", 64) as volume, rig.open(tmp_path / "v") as other:
        fill(volume, "first")
        old, new = rig.holder(volume, 0)
        was = volume.status().shards[0]
        with pytest.raises(VolumeLockedError):
            Volume.open(was.folder, passphrase=PASSPHRASE)
        with pytest.raises(ValueError, match="none of the workers"):
            volume.move_shard(0, "nobody")
        volume.move_shard(0, new.address)
        now = volume.status().shards[0]
        assert (now.worker, now.volume.id) == (new.address, was.volume.id)
        assert not Path(was.folder).exists()
        fill(other, "second")
        volume.move_shard(0, old.name)
        fill(volume, "third", range(32))
        shutil.rmtree(volume.status().shards[0].folder)
        assert texts(other) == texts(volume) == ["third"] * 32 + ["second"] * 32
        assert volume.status().shards[0].volume.id == was.volume.id
        assert volume.status().losses == other.status().losses == ()
        last = volume.status().shards[1]
    with Volume.open(last.folder, passphrase=PASSPHRASE) as shard:
        assert shard.read_block(0).startswith(b"third")


def test_each_balancer_is_told_exactly_which_of_its_writes_a_lost_disk_undid(rig, tmp_path, caplog):
    path = tmp_path / "v"
    with rig.create(path, 64, lost_after=1) as one, rig.open(path, lost_after=1) as two:
        fill(one, "kept")
        one.checkpoint()
        taken_at = one.status().shards[0].volume.checkpoint_at
        fill(one, "one", range(10, 30))
        fill(two, "two", range(25, 40))
        one.read_blocks(range(64))
        doomed = {x for x in range(64) if one.shard_of(x) == 0}
        written = ["kept"] * 10 + ["one"] * 15 + ["two"] * 15 + ["kept"] * 24
        expected = ["kept" if x in doomed else text for x, text in enumerate(written)]
        worker, heir = rig.holder(one, 0)
        worker.kill()
        assert texts(one) == texts(two) == expected
        assert one.status().shards[0].worker == heir.address
        for volume, blocks in ((one, range(10, 30)), (two, range(25, 40))):
            (loss,) = volume.status().losses
            assert (loss.shard, loss.checkpoint_at, loss.unreadable_blocks) == (0, taken_at, ())
            assert loss.lost_blocks == tuple(sorted(doomed.intersection(blocks)))
        assert caplog.text.count("shard 0 has gone back to its checkpoint") == 2
        fill(one, "later", range(32))
        expected[:32] = ["later"] * 32
        # The old disk comes back, and must not be believed.
        rig.make_whole()
        one.move_shard(0, worker.name)
        assert texts(two) == expected
        assert len(list(worker.disk.glob(f"*{one.status().id}/shard-0.outdated-*"))) == 1
    with rig.open(path) as volume:
        assert [(x.shard, x.lost_blocks) for x in volume.status().losses] == [(0, ())]


def test_a_loss_can_be_forbidden_and_the_recovery_file_restores_every_shard(rig, tmp_path):
    with rig.create(tmp_path / "v", 64, lost_after=math.inf, timeout=1) as volume:
        ClusterVolume.export_key(tmp_path / "v", tmp_path / "key", passphrase=PASSPHRASE)
        fill(volume, "explicit")
        volume.checkpoint()
        fill(volume, "newest")
        worker, _ = rig.holder(volume, 0)
        worker.kill()
        with pytest.raises(AgentUnreachableError, match="on no worker's disk"):
            volume.read_block(0)
    rig.make_whole()
    with rig.open(tmp_path / "v") as volume:
        assert texts(volume) == ["newest"] * 64
    shutil.rmtree(tmp_path / "v")
    options = {"client": rig.client, "passphrase": PASSPHRASE}
    for worker in rig.workers:
        worker.wipe()
    with ClusterVolume.restore(tmp_path / "key", tmp_path / "a", **options) as volume:
        assert texts(volume) == ["newest"] * 64 and volume.status().losses == ()
    with ClusterVolume.restore(
        tmp_path / "key", tmp_path / "b", checkpoint="explicit", **options
    ) as volume:
        assert texts(volume) == ["explicit"] * 64
        assert sorted(loss.shard for loss in volume.status().losses) == [0, 1]
        with pytest.raises(VolumeLockedError):
            ClusterVolume.destroy(tmp_path / "b", passphrase=PASSPHRASE)
    manifest = read_manifest(tmp_path / "b", PASSPHRASE)
    ids = [manifest.volume(shard, generation).hex() for shard in (0, 1) for generation in (0, 1)]

    def stored():
        files = [str(x) for agent in rig.agents for x in agent.store.rglob("*") if x.is_file()]
        return [any(volume in file for file in files) for volume in ids]

    assert stored() == [True] * 4
    ClusterVolume.destroy(tmp_path / "b", passphrase=PASSPHRASE)
    assert stored() == [False] * 4 and not (tmp_path / "b").exists()


def opener_elsewhere(path, folder):
    """As an actor of another cluster would have it."""
    manifest = read_manifest(path, PASSPHRASE)
    place = Place(manifest.id, manifest.shards, folder, folder)
    grant = Grant(manifest, PASSPHRASE, place, 60)
    return Opener(grant, 0, Disk(place, 0), manifest.members[0])


def test_a_holder_acknowledges_nothing_once_its_shard_is_read_out_elsewhere(
    rig, tmp_path, monkeypatch
):
    monkeypatch.setattr(generations, "LEASE_SECONDS", probe.LEASE_SECONDS)
    with rig.create(tmp_path / "v", 64) as volume:
        fill(volume, "first")
        asyncio.run(opener_elsewhere(tmp_path / "v", tmp_path).read_out(explicit=False))
        for _ in range(2):
            with pytest.raises(StaleStateError, match=r"shard 0: .* brought back"):
                fill(volume, "unheard")


def test_a_holder_acknowledges_nothing_once_its_shard_is_taken_over_elsewhere(rig, tmp_path):
    async def take_over():
        opener = opener_elsewhere(tmp_path / "v", tmp_path)
        async with AsyncExitStack() as stack:
            assert await opener.take_over()
            await opener.open(stack)

    with rig.create(tmp_path / "v", 64, 1) as volume:
        asyncio.run(take_over())
        with pytest.raises(StaleStateError, match="shard 0"):
            fill(volume, "unheard")


def test_one_clouds_word_does_not_cost_a_shard_its_folder(rig, tmp_path):
    with rig.create(tmp_path / "v", 64) as volume:
        fill(volume, "first")
        folder = Path(volume.status().shards[0].folder)
    manifest = read_manifest(tmp_path / "v", PASSPHRASE)
    (history,) = rig.agents[0].store.rglob(f"volumes/*/{manifest.volume(0, 0).hex()}*")
    lie = history.with_name(history.name.replace(*(manifest.volume(0, x).hex() for x in (0, 1))))
    shutil.copy(history, lie)
    with pytest.raises(StaleStateError, match="some agents, but not all"):
        rig.open(tmp_path / "v", lost_after=0)
    assert folder.is_dir()
    lie.unlink()
    with rig.open(tmp_path / "v") as volume:
        assert texts(volume) == ["first"] * 64 and volume.status().losses == ()


def test_a_recovery_finds_an_agent_that_a_shard_has_been_given_since(rig, tmp_path, caplog):
    with rig.create(tmp_path / "v", 64) as volume:
        fill(volume, "first")
        folders = [shard.folder for shard in volume.status().shards]
    with AgentProcess(tmp_path / "heir") as heir:
        with Volume.open(folders[0], passphrase=PASSPHRASE) as shard:
            shard.add_agent(heir.invite(), replaces=rig.agents[0].address)
        rig.open(tmp_path / "v").close()
        assert "keep a new copy of" in caplog.text
        assert heir.address in [
            x.address for x in read_manifest(tmp_path / "v", PASSPHRASE).members[0]
        ]
        shutil.rmtree(folders[0])
        with rig.open(tmp_path / "v") as volume:
            assert texts(volume) == ["first"] * 64 and volume.status().losses == ()
