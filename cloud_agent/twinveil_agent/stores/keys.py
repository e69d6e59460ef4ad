"""Checks on keys, prefixes and ranges, so that every backend refuses the same things."""

import re
from collections.abc import Sequence

from twinveil_agent.stores.contract import Range, StoreError

# S3 and Azure allow 1,024 characters, which leaves room for the URL's prefix. A segment is a file
# name on disk, where the limit is 255.
MAX_KEY_CHARS = 512
# An object that is read whole is held in memory. Larger ones are read by range.
MAX_READ_BYTES = 2**30
_SEGMENT = r"[a-z0-9_-][a-z0-9._-]{0,254}"
_KEY = re.compile(rf"{_SEGMENT}(?:/{_SEGMENT})*")


def is_key(text: str) -> bool:
    return len(text) <= MAX_KEY_CHARS and _KEY.fullmatch(text) is not None


def check_key(key: str) -> None:
    if not is_key(key):
        raise StoreError(f"{key[:80]!r} is not a valid key")


def check_keys(keys: Sequence[str]) -> None:
    # A string is a sequence of strings too, and would be taken for many one-letter keys.
    if isinstance(keys, str):
        raise StoreError("expected a sequence of keys, not one string")
    for key in keys:
        check_key(key)


def check_prefix(prefix: str) -> None:
    if prefix and not (prefix.endswith("/") and is_key(prefix[:-1])):
        raise StoreError(f"{prefix[:80]!r} is not a valid prefix: a key and a slash, or empty")


def check_read_size(key: str, size_bytes: int) -> None:
    if size_bytes > MAX_READ_BYTES:
        raise StoreError(f"{key} is over the limit of {MAX_READ_BYTES:,} bytes for a whole read")


def group_by_key(ranges: Sequence[Range]) -> dict[str, list[int]]:
    """Check the ranges, and map each key to the positions of its ranges in the sequence."""
    positions: dict[str, list[int]] = {}
    for position, (key, offset_bytes, length_bytes) in enumerate(ranges):
        if offset_bytes < 0 or length_bytes < 0:
            raise StoreError(f"a range of {key[:80]!r} has a negative offset or length")
        if key not in positions:
            check_key(key)
            positions[key] = []
        positions[key].append(position)
    return positions
