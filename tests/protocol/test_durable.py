"""Syncs on macOS, which is simulated."""

import errno
import fcntl
import os
from types import SimpleNamespace

import pytest

from twinveil_protocol.support import durable

F_FULLFSYNC = 51


@pytest.fixture
def mac(monkeypatch):
    """Records each sync that succeeds, with its file's inode. `error` fails the full kind."""
    mac = SimpleNamespace(synced=[], error=None)

    def control(descriptor, command):
        assert command == F_FULLFSYNC
        if mac.error:
            raise OSError(mac.error, os.strerror(mac.error))
        mac.synced.append(("full", os.fstat(descriptor).st_ino))

    monkeypatch.setattr(durable, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda x: mac.synced.append(("plain", os.fstat(x).st_ino)))
    return mac


@pytest.mark.parametrize(
    ("error", "kind"),
    [(None, "full"), (errno.ENOTSUP, "plain"), (errno.EINVAL, "plain"), (errno.ENOTTY, "plain")],
)
def test_files_and_folders_get_the_fullest_sync_that_there_is(mac, tmp_path, error, kind):
    mac.error = error
    with (path := tmp_path / "file").open("wb") as file:
        durable.sync(file.fileno())
    durable.sync_folder(tmp_path)
    assert mac.synced == [(kind, path.stat().st_ino), (kind, tmp_path.stat().st_ino)]


def test_a_full_sync_that_fails_is_not_passed_over(mac, tmp_path):
    mac.error = errno.EIO
    with pytest.raises(OSError, match="Input/output"):
        durable.sync_folder(tmp_path)
