"""Signature Version 4: in the Authorization header, in a presigned URL, and on each chunk."""

import hashlib
import hmac
import re
import time
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from urllib.parse import quote

from twinveil.frontends.s3.wire.errors import S3Error
from twinveil.frontends.s3.wire.request import Request

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED = "UNSIGNED-PAYLOAD"
PAYLOAD_HEADER = "x-amz-content-sha256"

_SKEW_SECONDS = 15 * 60
_LONGEST_SECONDS = 7 * 86400
_STAMP = "%Y%m%dT%H%M%SZ"
_CREDENTIAL = re.compile(r"([!-.0-~]+)/(([0-9]{8})/([!-.0-~]*)/s3/aws4_request)")
_EMPTY_HASH = hashlib.sha256().hexdigest()
_IN_HEADER, _IN_QUERY = "AuthorizationHeaderMalformed", "AuthorizationQueryParametersError"


@dataclass(frozen=True)
class Claim:
    """Who a request says that it is from. It counts for nothing until `verify` has passed."""

    access_key_id: str
    scope: str
    region: str
    stamp: str
    signed_headers: str
    signature: str
    payload: str  # what stands for the body in the signature
    lifetime_seconds: int | None = None  # of a presigned URL


class Signer:
    """A chain of signatures, each of which covers the one before."""

    def __init__(self, secret: str, stamp: str, scope: str, previous: str) -> None:
        self._key = f"AWS4{secret}".encode()
        for part in scope.split("/"):
            self._key = hmac.digest(self._key, part.encode(), "sha256")
        self._stamp, self._scope, self._previous = stamp, scope, previous

    def matches(self, unverified: str, algorithm: str, *lines: str) -> bool:
        text = "\n".join([algorithm, self._stamp, self._scope, *lines])
        expected = hmac.digest(self._key, text.encode(), "sha256").hex()
        return hmac.compare_digest(expected.encode(), _as_sent(unverified))

    def check_chunk(self, unverified: str, sha256: str) -> None:
        self._check_next(unverified, "PAYLOAD", _EMPTY_HASH, sha256)

    def check_trailer(self, unverified: str, sha256: str) -> None:
        self._check_next(unverified, "TRAILER", sha256)

    def _check_next(self, unverified: str, kind: str, *hashes: str) -> None:
        if not self.matches(unverified, f"{ALGORITHM}-{kind}", self._previous, *hashes):
            raise S3Error("SignatureDoesNotMatch", "The signature of a chunk is wrong.")
        self._previous = unverified


def claim_of(request: Request) -> Claim:
    header, presigned = request.headers.get("authorization"), "X-Amz-Algorithm" in request.query
    if header and presigned:
        raise S3Error("InvalidArgument", "Sign either the headers or the query, not both.")
    if presigned:
        return _from_query(request)
    if not header and "AWSAccessKeyId" not in request.query:
        raise S3Error("AccessDenied", "The request is not signed.")
    if not header or not header.startswith(f"{ALGORITHM} "):
        # Clients look for these very words, and then change to this version.
        text = "The authorization mechanism you have provided is not supported. Please use "
        raise S3Error("InvalidRequest", f"{text}{ALGORITHM}.")
    return _from_header(request, header.removeprefix(ALGORITHM))


def _from_header(request: Request, text: str) -> Claim:
    fields = dict(field.strip().partition("=")[::2] for field in text.split(","))
    if fields.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(_IN_HEADER)
    try:
        if (stamp := request.sent_headers.get("x-amz-date")) is None:
            date = parsedate_to_datetime(request.headers["date"])
            stamp = time.strftime(_STAMP, date.utctimetuple())
        _seconds(stamp)
    except (KeyError, ValueError, OverflowError):
        raise S3Error("AccessDenied", "A valid Date or x-amz-date header is needed.") from None
    if (payload := request.sent_headers.get(PAYLOAD_HEADER)) is None:
        raise S3Error("InvalidRequest", f"The {PAYLOAD_HEADER} header is missing.")
    credential = _credential(fields["Credential"], stamp, _IN_HEADER)
    return Claim(*credential, stamp, fields["SignedHeaders"], fields["Signature"], payload)


def _from_query(request: Request) -> Claim:
    names = ("Algorithm", "Credential", "Date", "Expires", "SignedHeaders", "Signature")
    algorithm, credential, stamp, expires, signed, signature = (
        request.query.get(f"X-Amz-{name}", "") for name in names
    )
    if algorithm != ALGORITHM or not signed or not signature:
        raise S3Error(_IN_QUERY)
    try:
        _seconds(stamp)
    except ValueError:
        raise S3Error(_IN_QUERY, "X-Amz-Date must be written as 20260131T235959Z.") from None
    if not re.fullmatch(r"[0-9]{1,6}", expires) or int(expires) > _LONGEST_SECONDS:
        raise S3Error(_IN_QUERY, f"X-Amz-Expires must be from 0 to {_LONGEST_SECONDS} seconds.")
    payload = request.headers.get(PAYLOAD_HEADER, UNSIGNED)
    who = _credential(credential, stamp, _IN_QUERY)
    return Claim(*who, stamp, signed, signature, payload, int(expires))


def _credential(text: str, stamp: str, code: str) -> tuple[str, str, str]:
    if (match := _CREDENTIAL.fullmatch(text)) is None or match[3] != stamp[:8]:
        raise S3Error(code, "The credential must be KEY/DAY/REGION/s3/aws4_request.")
    return match[1], match[2], match[4]


def _seconds(stamp: str) -> float:
    if not re.fullmatch(r"[0-9]{8}T[0-9]{6}Z", stamp):
        raise ValueError("not a time")
    return datetime.fromisoformat(stamp).timestamp()


def verify(request: Request, claim: Claim, secret: str, now: float) -> Signer:
    """Returns what checks the body's chunks. Any region is accepted."""
    age = now - _seconds(claim.stamp)
    if claim.lifetime_seconds is None:
        if abs(age) > _SKEW_SECONDS:
            raise S3Error("RequestTimeTooSkewed")
    elif age > claim.lifetime_seconds:
        raise S3Error("AccessDenied", "Request has expired")
    elif age < -_SKEW_SECONDS:
        raise S3Error("AccessDenied", "Request is not valid yet")

    # Or whoever holds a URL for a PUT could add a header that makes it a copy of any object.
    must = {x for x in request.sent_headers if x.startswith("x-amz-")} - {PAYLOAD_HEADER}
    if not must | {"host"} <= set(claim.signed_headers.split(";")):
        raise S3Error("AccessDenied", "The request has headers that were not signed.")

    signer = Signer(secret, claim.stamp, claim.scope, claim.signature)
    # Clients sign the path as S3 would encode it, or as they sent it. Both name the same key.
    paths = dict.fromkeys([quote(request.path), request.raw_path])
    if not any(signer.matches(claim.signature, ALGORITHM, _hash(request, claim, x)) for x in paths):
        raise S3Error("SignatureDoesNotMatch")
    return signer


def _hash(request: Request, claim: Claim, path: str) -> str:
    """Of the canonical request."""
    query = sorted(
        (quote(name, safe=""), quote(value, safe=""))
        for name, value in request.query.items()
        if name != "X-Amz-Signature"
    )
    headers = "".join(
        name + ":" + re.sub(r"[ \t]+", " ", request.sent_headers.get(name, "")) + "\n"
        for name in claim.signed_headers.split(";")
    )
    pairs = "&".join(map("=".join, query))
    text = "\n".join([request.method, path, pairs, headers, claim.signed_headers, claim.payload])
    return hashlib.sha256(_as_sent(text)).hexdigest()


def _as_sent(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
