"""The headers that are stored with an object, and given back with it."""

import base64
import re
from collections.abc import Mapping

from twinveil.frontends.s3.wire.checksums import Checksum
from twinveil.frontends.s3.wire.errors import S3Error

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
        raise S3Error("InvalidArgument", "A header has a character that no header may have.")
    raw = value.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def to_store(headers: Mapping[str, str]) -> dict[str, str]:
    kept = {k: _checked(k, v) for k, v in headers.items() if k in STANDARD or _is_users(k)}
    users = "".join(k.removeprefix(USER_PREFIX) + v for k, v in kept.items() if _is_users(k))
    if len(users.encode()) > _MOST_USER_BYTES:
        raise S3Error("MetadataTooLarge")
    encodings = kept.pop("content-encoding", "").split(",")
    if encoding := ",".join(x for x in encodings if x.strip() != "aws-chunked").strip():
        kept["content-encoding"] = encoding
    return kept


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
