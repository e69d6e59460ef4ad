"""Results as JSON and as aligned text."""

import dataclasses
import json
import logging
import os
import shlex
from collections.abc import Sequence
from datetime import datetime

from twinveil_protocol.commands.program import say
from twinveil_protocol.support.human import error_line, printable


def as_json(values: object) -> str:
    return json.dumps(values, default=_plain)


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


def warn(message: str) -> None:
    say(f"twinveil: {error_line(message)}")


class LibraryWarnings(logging.Handler):
    """Shows what the library logs as the command's own warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(f"warning: {record.getMessage()}")


def quoted(path: os.PathLike[str] | str) -> str:
    """For a command that the user may paste."""
    return printable(shlex.quote(str(path)))


def moment(time: datetime | None) -> str:
    return "an unknown time" if time is None else f"{time:%Y-%m-%d %H:%M:%S} UTC"


def table(rows: Sequence[Sequence[object]], indent: str = "") -> str:
    """Cells are escaped, since some hold text that an agent or a file name chose."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)
