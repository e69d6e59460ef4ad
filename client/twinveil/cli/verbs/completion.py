"""`twinveil completion`"""

import os
from typing import Annotated

import typer

from twinveil.cli.settings import Settings

_SHELLS = ("bash", "zsh", "fish", "powershell", "pwsh")


def completion(
    settings: Settings,
    shell: Annotated[
        str | None,
        typer.Argument(metavar="[SHELL]", help="bash, zsh, fish or pwsh. By default, $SHELL."),
    ] = None,
) -> None:
    """Print the script with which a shell completes verbs and options."""
    from typer.completion import get_completion_script  # type: ignore[attr-defined]

    shell = shell or os.path.basename(os.environ.get("SHELL", ""))
    if shell not in _SHELLS:
        raise ValueError(f"name one of these shells: {', '.join(_SHELLS)}")
    script = get_completion_script(
        prog_name="twinveil", complete_var="_TWINVEIL_COMPLETE", shell=shell
    )
    settings.report({"script": script}, script)
