"""SIGTERM and SIGHUP stop a command as Ctrl-C does."""

import fcntl
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest

from tests.client.cli.helpers import COMMAND
from tests.support.processes import clean_environment, wait_until


@pytest.fixture(scope="session")
def stocked(of_files):
    with of_files.filesystem() as fs:
        fs.pipe_file("/secret", b"secret" * 250_000)
    return of_files


def start_get(subject, folder, hang_up=signal.SIG_DFL, terminal=None):
    def prepare():
        signal.signal(signal.SIGHUP, hang_up)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a script's background job
        if terminal is not None:
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal or subprocess.PIPE)
    process = subprocess.Popen(
        [*COMMAND, "get", "/secret", f"{folder}/"],
        env=subject.env,
        start_new_session=True,
        preexec_fn=prepare,
        **streams,
    )
    wait_until(lambda: os.listdir(folder) or process.poll() is not None, "the partial file")
    return process


def unfinished(folder):
    """The signal may come too late, and then the file is whole."""
    return [x for x in folder.iterdir() if (x.name, x.stat().st_size) != ("secret", 1_500_000)]


def test_a_terminated_get_leaves_no_partial_file_however_often_it_is_signalled(stocked, tmp_path):
    with start_get(stocked, tmp_path) as get:
        for number in (signal.SIGTERM, signal.SIGTERM):
            get.send_signal(number)
        assert (get.communicate(), get.returncode) == ((b"", b""), 143)
    assert not unfinished(tmp_path)
    assert os.listdir(stocked.folder) == ["state.db"]


def test_a_closed_terminal_leaves_no_partial_file(stocked, tmp_path):
    ours, theirs = pty.openpty()
    with start_get(stocked, tmp_path, terminal=theirs) as get:
        os.close(theirs)
        os.close(ours)
        assert get.wait(90) == 129
    assert not unfinished(tmp_path)


def test_ignored_signals_stay_ignored(stocked, tmp_path):
    with start_get(stocked, tmp_path, hang_up=signal.SIG_IGN) as get:
        get.send_signal(signal.SIGHUP)
        get.send_signal(signal.SIGINT)
        assert (get.communicate()[1], get.returncode) == (b"", 0)
    assert (tmp_path / "secret").read_bytes() == b"secret" * 250_000


def test_a_second_signal_does_not_wait_but_still_cleans_up(of_files):
    shown = of_files.program(
        """
        import asyncio, signal
        from twinveil_protocol.support.concurrency import finish
        from twinveil_protocol.support.event_loop import run_in_loop
        from twinveil_protocol.commands.program import command

        async def endless(then):
            signal.raise_signal(then)
            await asyncio.Event().wait()

        async def closing():
            signal.raise_signal(signal.SIGHUP)
            await asyncio.sleep(0.01)
            print("a hang-up does not hurry")
            await endless(signal.SIGINT)

        async def work():
            try:
                await endless(signal.SIGTERM)
            finally:
                try:
                    await finish(closing())
                finally:
                    print("cleaned up")

        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        with command("test", lambda _: None):
            run_in_loop(work())
        """,
        code=143,
    )
    assert shown == "a hang-up does not hurry\ncleaned up\n"


def test_a_terminated_init_leaves_nothing(of_files, tmp_path):
    folder = tmp_path / "new"
    with of_files.started("init", "--size", "1MiB", "--local-single", "--volume", folder) as init:
        wait_until((folder / "local-clouds").exists, "the local agent's folder")
        init.terminate()
        assert (init.communicate()[1], init.returncode) == (b"", 143)
    assert not folder.exists()


def test_an_agent_stops_in_order_when_its_terminal_closes(tmp_path):
    settings = {"CONFIG": os.devnull, "STORE": tmp_path.as_uri(), "LISTEN": "127.0.0.1:0"}
    with subprocess.Popen(
        [sys.executable, "-m", "twinveil_agent", "run"],
        env=clean_environment() | {f"TWINVEIL_AGENT_{k}": v for k, v in settings.items()},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    ) as agent:
        try:
            assert any(b"listening" in line for line in agent.stderr)
            agent.stderr.close()  # its log has nowhere to go either
            agent.send_signal(signal.SIGHUP)
            assert agent.wait(90) == 0
        finally:
            agent.kill()
