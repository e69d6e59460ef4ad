"""Automatic checkpoints on what release 0.1.0 stored."""

from tests.released import samples
from tests.released.samples import PASSPHRASE
from tests.released.test_samples import addresses, sample  # noqa: F401
from twinveil import Volume
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

SECRET = {"passphrase": PASSPHRASE}


def test_an_old_volume_stays_manual_until_it_is_switched(sample, addresses, tmp_path):  # noqa: F811
    with Volume.open(sample / "files", connect=False, **SECRET) as volume:
        before = volume.status()
        assert (before.checkpoints, before.explicit_checkpoint_at) == (
            "manual",
            before.checkpoint_at,
        )
        for name, address in addresses.items():
            volume.set_agent_address(name, address)
        volume.set_checkpoints("auto")
    key, options = sample / "recovery-file", {"addresses": addresses, **SECRET}
    with Volume.attach(key, tmp_path / "newest", **options) as volume:
        assert volume.status().recovery_file == "outdated" and not volume.check().damage
    recovery = Volume.restore(key, tmp_path / "explicit", checkpoint="explicit", **options)
    assert (recovery.checkpoint_at, recovery.lost_blocks) == (before.checkpoint_at, ())
    for name, sizes in (("newest", samples.AT_END), ("explicit", samples.AT_CHECKPOINT)):
        with TwinveilFileSystem(tmp_path / name, **SECRET) as files:
            assert files.exists("/later") == (name == "newest")
            assert all(files.cat_file(x) == samples.contents(size) for x, size in sizes.items())
