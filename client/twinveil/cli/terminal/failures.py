"""The command's own errors, and the exit code and message of each foreseeable error."""

from twinveil import TwinveilError
from twinveil.errors import USAGE

PARTIAL = 3


class CommandError(TwinveilError):
    """A failure of the command's own. For a usage error, raise ValueError."""


class PartialResultError(TwinveilError):
    """Part of the work was done. The message says which."""

    exit_code = PARTIAL


def explain(error: Exception) -> tuple[int, str] | None:
    if isinstance(error, TwinveilError):
        return error.exit_code, str(error)
    if isinstance(error, UnicodeEncodeError):
        text = error.object[error.start : error.end]
        return USAGE, f"this locale's encoding, {error.encoding}, has no {text}: use a UTF-8 locale"
    if isinstance(error, ValueError):
        return USAGE, str(error)
    return None
