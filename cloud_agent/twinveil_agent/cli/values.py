"""Sizes, durations and labels as an operator types them."""

from twinveil_agent.errors import ConfigError
from twinveil_protocol.support.durations import parse_duration
from twinveil_protocol.support.human import cited, parse_size

_MAX_LABEL_CHARS = 100


def duration_seconds(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise ConfigError(f"--expires: {error}") from None


def quota_bytes(text: str) -> int | None:
    """None stands for the config's `quota`."""
    if text.strip().lower() == "default":
        return None
    try:
        size_bytes = parse_size(text)
    except ValueError as error:
        raise ConfigError(f"{error}, or `default` for the config's quota") from None
    if size_bytes >= 2**63:
        raise ConfigError(f"{cited(text)} is too large for a quota")
    return size_bytes


def label(text: str) -> str:
    text = text.strip()
    if len(text) > _MAX_LABEL_CHARS or not text.isprintable():
        raise ConfigError(f"a label is one line of at most {_MAX_LABEL_CHARS} characters")
    return text
