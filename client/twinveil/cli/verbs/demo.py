"""`twinveil demo`"""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from twinveil.cli.options import STANDARD_STREAM
from twinveil.cli.settings import Settings
from twinveil_protocol.support.human import format_size, printable


def demo(
    settings: Settings,
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="By default, 30 MB of Python's standard library."),
    ] = None,
) -> None:
    """Put a file in a temporary volume, get it, and show what each cloud saw."""
    from twinveil.cli.demo import walkthrough
    from twinveil.cli.demo.sample import write_sample
    from twinveil_protocol.support.event_loop import run_in_loop

    with tempfile.TemporaryDirectory(prefix="twinveil-demo-") as folder:
        # A copy can be read twice and has a size, which a pipe or a growing file cannot promise.
        copy = Path(folder, "input")
        if file is None:
            write_sample(copy)
        else:
            _copy(file, copy)
        if not (size_bytes := copy.stat().st_size):
            raise ValueError("the demo needs a file that is not empty")
        if not settings.json:
            name = "Python's standard library" if file is None else printable(file)
            print(f"Storing {format_size(size_bytes)} ({name}) through two agents.", flush=True)
        findings = run_in_loop(walkthrough.take(copy, Path(folder, "volume"), settings.timeout))
    settings.report(findings, walkthrough.describe(findings))


def _copy(file: str, copy: Path) -> None:
    with copy.open("wb") as target:
        if file == STANDARD_STREAM:
            shutil.copyfileobj(sys.stdin.buffer, target)
        else:
            with open(file, "rb") as source:
                shutil.copyfileobj(source, target)
