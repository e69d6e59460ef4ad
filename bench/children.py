"""Helper processes that speak in lines of JSON, and what the kernel says of a process."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).parents[1]


@contextlib.contextmanager
def child(module: str, env: Mapping[str, str] | None = None) -> Iterator[Callable[[object], Any]]:
    """Run a module, and yield a function that sends it a line and returns its answer."""
    command, pipe = [sys.executable, "-m", module], subprocess.PIPE
    with subprocess.Popen(command, cwd=CHECKOUT, env=env, stdin=pipe, stdout=pipe) as process:

        def ask(request: object) -> Any:
            if process.stdin and process.stdout:
                process.stdin.write(json.dumps(request).encode() + b"\n")
                process.stdin.flush()
                if answer := process.stdout.readline():
                    return json.loads(answer)
            raise RuntimeError(f"{module} ended without an answer")

        try:
            yield ask
        finally:
            process.kill()


def cpu_seconds(pid: int | None) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int | str | None, *, peak: bool = False) -> int:
    """From /proc, since getrusage starts a child's peak at its parent's size."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:" if peak else "VmRSS:")[2].split()[0]) * 1024
