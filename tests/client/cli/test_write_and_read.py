import json
import random
import signal
from pathlib import Path

import pytest

from tests.client.cli.helpers import Cli

SIZE = 3 * 2**20


def accesses(cli: Cli) -> int:
    return int(json.loads(cli("status", "--json").stdout)["accesses"])


def test_a_file_round_trips_with_one_access_per_block(cli: Cli, tmp_path: Path) -> None:
    data, before = random.Random(1).randbytes(SIZE - 1024), accesses(cli)
    (tmp_path / "in").write_bytes(data)
    done = cli("write", "--offset", "1k", tmp_path / "in", "--json")
    assert json.loads(done.stdout) == {"offset": 1024, "length": len(data)}
    assert accesses(cli) - before == SIZE // (12 * 1024)
    cli("read", "--offset", "1k", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data
    assert (tmp_path / "out").stat().st_mode & 0o077 == 0
    cli("read", "--length", 0, tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == b""


def test_a_pipe_that_overruns_is_a_partial_result(cli: Cli) -> None:
    data, offset = random.Random(2).randbytes(200_001), SIZE - 200_000
    done = cli("write", "--offset", offset, "-", input=data, code=3)
    assert b"first 200000 bytes" in done.stderr
    assert cli("read", "--offset", offset, "/dev/stdout").stdout == data[:-1]


def test_a_file_that_cannot_fit_is_refused_up_front(cli: Cli, tmp_path: Path) -> None:
    before = accesses(cli)
    (tmp_path / "in").write_bytes(bytes(SIZE + 1))
    with (tmp_path / "in").open("rb") as redirected:
        assert b"Nothing was written" in cli("write", "-", stdin=redirected, code=1).stderr
    assert accesses(cli) == before


@pytest.mark.parametrize(
    ("option", "code"), [("--length=4M", 2), ("--offset=4M", 2), ("--passphrase-command=pwd", 12)]
)
def test_a_failed_start_keeps_the_output(cli: Cli, tmp_path: Path, option: str, code: int) -> None:
    (file := tmp_path / "kept").write_text("precious")
    cli("read", option, file, code=code)
    assert file.read_text() == "precious"


def test_read_does_not_overwrite_the_volume_itself(cli: Cli) -> None:
    assert b"inside the volume" in cli("read", cli.folder / "state.db", code=2).stderr


def test_a_broken_pipe_ends_quietly(cli: Cli) -> None:
    with cli.started("read", "-") as process:
        assert process.stdout and process.stderr
        process.stdout.read(1)
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_ctrl_c_ends_a_read_into_a_full_pipe(cli: Cli) -> None:
    with cli.started("read", "-") as process:
        assert process.stdout and process.stderr
        process.stdout.read(1)
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)


def test_ctrl_c_ends_a_write_from_a_silent_pipe(cli: Cli) -> None:
    with cli.started("write", "-") as process:
        assert process.stdin and process.stderr
        process.stdin.write(bytes(2**21))  # more than a pipe holds, so the copy has begun
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)
    assert cli("read", "--length", 10, "-").stdout


def test_a_terminal_gets_a_progress_bar(cli: Cli, tmp_path: Path) -> None:
    cli = Cli(cli.folder)
    cli.env["TERM"] = "xterm"
    code, shown = cli.at_terminal("read", "--length", "100k", tmp_path / "out", answers=[])
    assert (code, "Reading" in shown) == (0, True)
