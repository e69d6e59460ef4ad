"""The headers that are stored with an object, and given back with it."""

import base64
import re
from collections.abc import Mapping
from email.errors import HeaderParseError
from email.header import decode_header

from twinveil.frontends.s3.wire.checksums import Checksum
from twinveil.frontends.s3.wire.errors import S3Error, invalid_argument

USER_PREFIX = "x-amz-meta-"
STANDARD = (
    *("cache-control", "content-disposition", "content-encoding", "content-language"),
    *("content-type", "expires"),
)

_MOST_USER_BYTES = 2048
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9a-z-]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def _checked(name: str, value: str) -> str:
    """A header that came in a query could otherwise end its line, and start another."""
    if not _TOKEN.fullmatch(name) or _CONTROL.search(value):
        raise invalid_argument(name, None, "A header has a character that no header may have.")
    raw = value.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def to_store(headers: Mapping[str, str]) -> dict[str, str]:
    kept = {k: _checked(k, v) for k, v in headers.items() if k in STANDARD or _is_users(k)}
    size_bytes = sum(_size_bytes(k, v) for k, v in kept.items() if _is_users(k))
    if size_bytes > _MOST_USER_BYTES:
        raise S3Error("MetadataTooLarge", Size=size_bytes, MaxSizeAllowed=_MOST_USER_BYTES)
    encodings = kept.pop("content-encoding", "").split(",")
    if encoding := ",".join(x for x in encodings if x.strip() != "aws-chunked").strip():
        kept["content-encoding"] = encoding
    return kept


def _size_bytes(name: str, value: str) -> int:
    """A value in RFC 2047 counts as what it stands for, so that what was read can be put again."""
    try:
        parts = [x for x, _ in decode_header(value)] if value.isascii() else [value.encode()]
    except HeaderParseError:
        parts = [value]
    return len(name.removeprefix(USER_PREFIX)) + sum(map(len, parts))


def _is_users(name: str) -> bool:
    return name.startswith(USER_PREFIX)


def to_send(stored: Mapping[str, str], query: Mapping[str, str]) -> dict[str, str]:
    asked = {x: _checked(x, query[f"response-{x}"]) for x in STANDARD if f"response-{x}" in query}
    headers = {"content-type": "binary/octet-stream", **stored, **asked}
    return {
        (name if _is_users(name) else name.title()): _mail_safe(value) if _is_users(name) else value
        for name, value in headers.items()
    }


def _mail_safe(value: str) -> str:
    """RFC 2047, as S3 answers."""
    return value if value.isascii() else f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="


def checksum_headers(checksum: Checksum | None) -> dict[str, str]:
    return {**checksum.header, "x-amz-checksum-type": checksum.kind} if checksum else {}


def checksum_elements(checksum: Checksum | None) -> dict[str, str]:
    return {**checksum.element, "ChecksumType": checksum.kind} if checksum else {}
