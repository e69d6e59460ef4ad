"""Dask ends what it takes for idle, and workers that it finds old. Neither costs a write."""

from tests.cluster.rig import fill, texts
from tests.support.processes import wait_until
from twinveil.cluster.balancer import placement


def test_dask_takes_neither_an_open_volume_nor_its_workers_for_idle(rig, tmp_path):
    def idle_since(dask_scheduler):
        """What the idle time-out asks. Its first look only notes the last change."""
        dask_scheduler.check_idle()
        return dask_scheduler.check_idle()

    def spare_workers():
        """What adaptive scaling asks."""
        return rig.client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.workers_to_close(n=2)
        )

    with rig.create(tmp_path / "v", 64, 1) as volume:
        fill(volume, "busy")
        assert rig.client.run_on_scheduler(idle_since) is None
        holder, other = rig.holder(volume, 0)
        wait_until(lambda: spare_workers() == [other.address], "only the other worker to be spare")
        assert rig.client.submit(abs, -1, workers=[holder.address]).result() == 1
    wait_until(lambda: rig.client.run_on_scheduler(idle_since), "the scheduler to be idle")
    wait_until(lambda: len(spare_workers()) == 2, "both workers to be spare")


def test_a_worker_at_the_end_of_its_lifetime_hands_its_shard_on(rig, tmp_path, monkeypatch):
    def end_lifetime(dask_worker):
        dask_worker.loop.call_later(0.1, dask_worker.close_gracefully)

    monkeypatch.setattr(placement, "_REST", 0)  # its first try may come before the close
    with rig.create(tmp_path / "v", 64, 1, lost_after=0) as volume:
        fill(volume, "kept")
        worker, heir = rig.holder(volume, 0)
        worker.run(end_lifetime)
        worker.wait_for_death()
        assert texts(volume) == ["kept"] * 64
        assert volume.status().shards[0].worker == heir.address and volume.status().losses == ()


def test_a_worker_that_is_paused_for_its_memory_goes_on_serving(rig, tmp_path):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = type(dask_worker.status)[name]

    with rig.create(tmp_path / "v", 64, 1) as volume:
        worker, _ = rig.holder(volume, 0)
        worker.run(set_status, "paused")
        try:
            fill(volume, "paused")
            with rig.open(tmp_path / "v") as other:
                assert texts(other) == ["paused"] * 64
        finally:
            worker.run(set_status, "running")
