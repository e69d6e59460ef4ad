"""Runs the command as a user does: in a process of its own."""

import contextlib
import os
import pty
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.support.processes import clean_environment

PASSPHRASE = "pässword with spaces "
COMMAND = (sys.executable, "-m", "twinveil")


class Cli:
    """`twinveil`, with the volume and the passphrase in the environment. An empty one is unset."""

    def __init__(self, folder: Path | str, passphrase: str = PASSPHRASE) -> None:
        self.folder = Path(folder)
        given = {"TWINVEIL_VOLUME": str(folder), "TWINVEIL_PASSPHRASE": passphrase}
        self.env = clean_environment() | {name: value for name, value in given.items() if value}

    def __call__(
        self, *arguments: object, code: int = 0, warns: bytes = b"", **options: Any
    ) -> subprocess.CompletedProcess[bytes]:
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        options.setdefault("stdout", subprocess.PIPE)
        # A new session has no terminal, so that nothing can prompt on the developer's.
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)],
            env=self.env,
            stderr=subprocess.PIPE,
            start_new_session=True,
            **options,
        )
        assert done.returncode == code, done.stderr.decode()
        assert b"Traceback" not in done.stderr
        assert warns in done.stderr if warns else code or not done.stderr
        return done

    @contextlib.contextmanager
    def started(self, *arguments: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
        streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            env=self.env,
            start_new_session=True,
            # A test run in a shell's background ignores SIGINT, and would pass that on.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            **(streams | options),
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def at_terminal(self, *arguments: object, answers: list[str]) -> tuple[int, str]:
        """Type an answer at each prompt. Returns the exit code, and all that was shown."""
        ours, theirs = pty.openpty()
        shown, waiting = b"", list(answers)
        with self.started(*arguments, stdin=theirs, stdout=theirs, stderr=theirs) as process:
            os.close(theirs)
            with open(ours, "r+b", 0) as terminal, contextlib.suppress(OSError):
                while piece := terminal.read(4096):
                    shown += piece
                    if waiting and shown.endswith(b": "):
                        terminal.write(waiting.pop(0).encode() + b"\n")
            return process.wait(), shown.decode()
