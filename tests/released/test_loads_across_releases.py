"""The agents of release 0.1.0 serve a load, and its client refuses today's folder."""

import os

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.released.test_mixed_releases import old_code  # noqa: F401
from tests.support.processes import AgentProcess, running
from twinveil import Tuning, Volume


def test_a_load_across_two_releases(old_code, tmp_path):  # noqa: F811
    agents, old = [AgentProcess(tmp_path / name) for name in "ab"], Cli(tmp_path / "volume")
    for party in (*agents, old):
        party.env |= old_code
    blocks = [os.urandom(1024) for _ in range(200)]

    def stop_partway(done, total):
        if done:
            raise InterruptedError

    with running(*agents):
        options = {"agents": [x.invite() for x in agents], "tuning": Tuning(partitions=20)}
        with (
            Volume.create(old.folder, 2**18, 1024, passphrase=PASSPHRASE, **options) as volume,
            pytest.raises(InterruptedError),
        ):
            volume.load(blocks, progress=stop_partway)
        assert b"upgrade Twinveil" in old("read", "-", code=1).stderr
        with Volume.open(old.folder, passphrase=PASSPHRASE) as volume:
            volume.load()
            assert volume.pread(0, 2**18) == b"".join(blocks).ljust(2**18, b"\0")
