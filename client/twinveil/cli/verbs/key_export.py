"""`twinveil key export`"""

from typing import Annotated

import typer

from twinveil.cli.settings import Settings
from twinveil.cli.shared import recovery_files


def key_export(
    settings: Settings,
    file: Annotated[str, typer.Argument(metavar="FILE", help="It must not exist yet.")],
) -> None:
    """Write the recovery file, under the volume's passphrase."""
    folder = settings.existing_folder()
    path = recovery_files.new_path(file, folder)
    settings.export_key(path)
    settings.report({"file": path}, recovery_files.written(path))
