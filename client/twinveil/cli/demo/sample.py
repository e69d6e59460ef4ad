"""The demo's default file: real data that every machine with Python has."""

import os
import sysconfig
import tarfile
from collections.abc import Iterator
from pathlib import Path

_SAMPLE_BYTES = 30 * 10**6
_LARGEST_MEMBER_BYTES = 2 * 10**6


def write_sample(path: Path) -> None:
    """Archive some 30 MB of the standard library, sources first."""
    root = Path(sysconfig.get_path("stdlib"))
    with tarfile.open(path, "w", format=tarfile.GNU_FORMAT) as archive:
        for file in sorted(_files(root), key=lambda file: (file.suffix != ".py", file)):
            if archive.offset >= _SAMPLE_BYTES:
                break
            archive.add(file, file.relative_to(root))


def _files(root: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = set(subfolders) - {"site-packages", "dist-packages"}
        for file in (Path(folder, name) for name in names):
            readable = file.is_file() and os.access(file, os.R_OK)
            if readable and file.stat().st_size <= _LARGEST_MEMBER_BYTES:
                yield file
