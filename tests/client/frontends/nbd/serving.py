"""`twinveil nbd` in a process of its own, for the tests and the benchmarks."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import clean_environment

_PATIENCE_SECONDS = 90


@dataclass(frozen=True)
class Served:
    process: subprocess.Popen[str]
    uri: str

    def end(self) -> tuple[int, str]:
        """Wait for the exit code, and what went to standard error."""
        _, errors = self.process.communicate(timeout=_PATIENCE_SECONDS)
        return self.process.returncode, errors

    def stop(self) -> None:
        """SIGTERM. Raises unless the server ends cleanly and silently."""
        self.process.terminate()
        if (ending := self.end()) != (0, ""):
            raise RuntimeError(f"the server ended with {ending}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def served(volume: Path, passphrase: str, *arguments: object) -> Iterator[Served]:
    command = [sys.executable, "-m", "twinveil", "nbd", "--json", *map(str, arguments)]
    env = clean_environment() | {"TWINVEIL_VOLUME": str(volume), "TWINVEIL_PASSPHRASE": passphrase}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=env, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            if not (process.stdout and (line := process.stdout.readline())):
                raise RuntimeError(f"the server did not start: {process.communicate()[1]}")
            yield Served(process, json.loads(line)["uri"])
        finally:
            process.kill()


def tool(*command: object, cwd: Path | None = None) -> str:
    """Run a program that must succeed, and return what it prints."""
    words = list(map(str, command))
    done = subprocess.run(words, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{words} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout
