"""If-Match and the like, as S3 reads them."""

from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

from twinveil.files.catalogue.entries import File
from twinveil.frontends.s3.store.descriptions import description_of
from twinveil.frontends.s3.wire.documents import moment
from twinveil.frontends.s3.wire.errors import S3Error, not_implemented


def matches(file: File, etags: str, *, weakly: bool = False) -> bool:
    listed = (x.strip().removeprefix("W/" * weakly).strip('"') for x in etags.split(","))
    return not {"*", description_of(file).etag}.isdisjoint(listed)


def _changed_since(file: File, date: str | None) -> bool | None:
    """None without a valid date, which HTTP says to ignore."""
    try:
        since = parsedate_to_datetime(date or "")
    except (ValueError, OverflowError):
        return None
    return moment(file.mtime_ns).replace(microsecond=0) > since.replace(tzinfo=since.tzinfo or UTC)


def is_wanted(headers: Mapping[str, str], file: File, prefix: str = "") -> bool:
    """For a read. False means "not modified". A condition on the ETag overrides one on the time."""
    if (etags := headers.get(f"{prefix}if-match")) is not None:
        holds = matches(file, etags)
    else:
        holds = not _changed_since(file, headers.get(f"{prefix}if-unmodified-since"))
    if not holds:
        raise S3Error("PreconditionFailed")
    if (etags := headers.get(f"{prefix}if-none-match")) is not None:
        return not matches(file, etags, weakly=True)
    return _changed_since(file, headers.get(f"{prefix}if-modified-since")) is not False


def check_source(headers: Mapping[str, str], file: File) -> None:
    if not is_wanted(headers, file, "x-amz-copy-source-"):
        raise S3Error("PreconditionFailed")


def check_write(headers: Mapping[str, str], old: File | None) -> None:
    """Call it inside the commit, so that of two writers with one condition only one wins."""
    if (etags := headers.get("if-none-match")) is not None:
        if etags != "*":
            raise not_implemented("If-None-Match on a write, other than with *")
        if old is not None:
            raise S3Error("PreconditionFailed")
    if (etags := headers.get("if-match")) is not None:
        if old is None:
            raise S3Error("NoSuchKey")
        if not matches(old, etags):
            raise S3Error("PreconditionFailed")
