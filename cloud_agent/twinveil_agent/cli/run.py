"""`twinveil-agent run`: serve until a signal comes."""

from typing import Annotated

import typer

from twinveil_agent.cli.shared import ConfigFile, load_config


def run(
    config_file: ConfigFile = None,
    child: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Serve until SIGTERM, SIGINT or SIGHUP."""
    config = load_config(config_file)

    from twinveil_agent.server import process

    process.run(config, child)
