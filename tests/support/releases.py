"""A release's own code, taken from git, for processes to run in place of today's."""

import os
import subprocess
import tarfile
from pathlib import Path

RELEASED = "f986f6f"  # 0.1.0
_FOLDERS = ("checksum", "client", "cloud_agent", "protocol")


def released_code(root: Path) -> dict[str, str]:
    """Unpacks it into `root`, and returns the variable that makes a process import it."""
    root.mkdir(exist_ok=True)
    command = ["git", "archive", "--output", str(root / "code.tar"), RELEASED, *_FOLDERS]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    with tarfile.open(root / "code.tar") as archive:
        archive.extractall(root, filter="data")
    return {"PYTHONPATH": os.pathsep.join(str(root / folder) for folder in _FOLDERS)}
