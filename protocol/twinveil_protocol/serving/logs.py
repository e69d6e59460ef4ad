"""One JSON object a line on standard error, built from an allow-list.

Libraries log signed URLs and byte ranges, which are offsets, and an exception's text can quote
anything. So of those, only the place that they came from is written.
"""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime

_SHARED = __package__


class JsonFormatter(logging.Formatter):
    """A subclass names the package whose messages are events, and the `extra` fields to keep."""

    own: str
    fields: tuple[str, ...]

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line: dict[str, object] = {"time": time, "level": record.levelname.lower()}
        if f"{record.name}.".startswith((f"{self.own}.", f"{_SHARED}.")):
            line["event"] = str(record.msg)
            given = vars(record)
            line |= {key: given[key] for key in self.fields if key in given}
        else:
            line["event"] = "library message"
            line["source"] = f"{record.name} {record.filename}:{record.lineno}"
        if record.exc_info and (error := record.exc_info[1]):
            line["error"] = type(error).__name__
            line["stack"] = [
                f"{frame.f_globals.get('__name__')}:{number} {frame.f_code.co_name}"
                for frame, number in traceback.walk_tb(error.__traceback__)
            ]
        return json.dumps(line, default=lambda value: f"<{type(value).__name__}>")


def configure(formatter: JsonFormatter, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    own_level = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(own_level, logging.WARNING), force=True)
    for name in (formatter.own, _SHARED):
        logging.getLogger(name).setLevel(own_level)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # its report of a failed write would print the whole record
