"""Where the server listens, and what it leaves alone."""

import socket
import stat
from pathlib import Path

import pytest

from twinveil import TwinveilError
from twinveil.frontends.nbd.listening import on_path, on_port


def test_a_stale_socket_is_replaced_by_an_owner_only_one(path: Path) -> None:
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with on_path(path):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert not path.exists()


def test_a_live_socket_is_kept_even_if_its_backlog_is_full(path: Path) -> None:
    with socket.socket(socket.AF_UNIX) as live:
        live.bind(str(path))
        live.listen(0)
        for _ in range(3):
            with pytest.raises(TwinveilError, match="in use"), on_path(path):
                pass
    assert path.is_socket()


def test_other_kinds_of_file_are_kept(path: Path) -> None:
    path.with_name("link").symlink_to("nowhere")
    with on_path(path):
        path.unlink()
        path.write_text("mine")
    for taken in (path, path.with_name("link"), path.parent):
        with pytest.raises(TwinveilError, match="not a socket"), on_path(taken):
            pass
    assert path.read_text() == "mine"


@pytest.mark.parametrize("name", ["missing/socket", "x" * 200])
def test_an_impossible_path_is_named(path: Path, name: str) -> None:
    with pytest.raises(TwinveilError, match=f"listen on .*{name}"), on_path(path.parent / name):
        pass


def test_a_port_is_on_loopback_and_is_not_shared() -> None:
    with on_port(0) as listener:
        host, port = listener.socket.getsockname()
        assert host == "127.0.0.1"
        with pytest.raises(TwinveilError, match="in use"), on_port(port):
            pass
