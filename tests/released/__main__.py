"""Records this release's samples and surface, beside those of earlier releases."""

import sys
from importlib.metadata import version
from pathlib import Path

from tests.released.samples import make
from tests.released.surface import surface

folder = Path(__file__).parent / version("twinveil")
if folder.exists():
    sys.exit(f"{folder.name} is recorded already, and a release's record is never replaced")
folder.mkdir()
make(folder / "samples.tar.xz")
(folder / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface())))
