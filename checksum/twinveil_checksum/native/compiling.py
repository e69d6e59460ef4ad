"""Compiles the C files beside this one into a shared library.

The library does not use Python's API, so it needs no headers and serves every version of Python.
The wheel's build runs this file before anything is installed: it imports the standard library only.
"""

import hashlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent
# The extra dot keeps tools that list modules from taking it for one.
LIBRARY = SOURCES / "kernels.lib.so"

_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-fvisibility=hidden")
_TIMEOUT_SECONDS = 600


class CompileError(Exception):
    """There is no compiler, or it failed."""


def source_digest(sources: Path = SOURCES) -> str:
    """A library carries this, so that one left over from other sources is never called."""
    files = sorted(sources.glob("*.[ch]"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def compile_library(target: Path, flags: Sequence[str] = (), sources: Path = SOURCES) -> None:
    """Compile with $CC, or `cc`, and $CFLAGS. A process that has the old library keeps it."""
    try:
        compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
        command = [*compiler, *_FLAGS, *shlex.split(os.environ.get("CFLAGS", "")), *flags]
        command += [f'-DSOURCE_DIGEST="{source_digest(sources)}"']
        command += sorted(file.name for file in sources.glob("*.c"))
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".compiling-") as folder:
            draft = Path(folder, target.name).absolute()
            done = subprocess.run(
                [*command, "-o", str(draft)],
                cwd=sources,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=_TIMEOUT_SECONDS,
            )
            if done.returncode:
                said = done.stdout.decode(errors="replace")
                raise CompileError(
                    f"`{compiler[0]}` failed with status {done.returncode}\n{said}".strip()
                )
            draft.replace(target)
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise CompileError(str(error)) from error
