"""Signature Version 4: in the Authorization header, in a presigned URL, and on each chunk."""

import hashlib
import hmac
import re
import time
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from urllib.parse import quote

from twinveil.frontends.s3.wire.documents import iso_time
from twinveil.frontends.s3.wire.errors import S3Error, invalid_argument
from twinveil.frontends.s3.wire.request import Request, decoded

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

    def string_to_sign(self, algorithm: str, *lines: str) -> str:
        return "\n".join([algorithm, self._stamp, self._scope, *lines])

    def matches(self, unverified: str, text: str) -> bool:
        expected = hmac.digest(self._key, text.encode(), "sha256").hex()
        return hmac.compare_digest(expected.encode(), _as_sent(unverified))

    def check_chunk(self, unverified: str, sha256: str) -> None:
        self._check_next(unverified, "PAYLOAD", _EMPTY_HASH, sha256)

    def check_trailer(self, unverified: str, sha256: str) -> None:
        self._check_next(unverified, "TRAILER", sha256)

    def _check_next(self, unverified: str, kind: str, *hashes: str) -> None:
        text = self.string_to_sign(f"{ALGORITHM}-{kind}", self._previous, *hashes)
        if not self.matches(unverified, text):
            raise S3Error(
                "SignatureDoesNotMatch",
                "The signature of a chunk is wrong.",
                StringToSign=text,
                SignatureProvided=unverified,
            )
        self._previous = unverified


def claim_of(request: Request) -> Claim:
    header, presigned = request.headers.get("authorization"), "X-Amz-Algorithm" in request.query
    if header and presigned:
        raise invalid_argument(
            "Authorization", header, "Sign either the headers or the query, not both."
        )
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
    _check_time(claim, now)

    # Or whoever holds a URL for a PUT could add a header that makes it a copy of any object.
    must = {x for x in request.sent_headers if x.startswith("x-amz-")} - {PAYLOAD_HEADER}
    if unsigned := (must | {"host"}) - set(claim.signed_headers.split(";")):
        text = "The request has headers that were not signed."
        raise S3Error("AccessDenied", text, HeadersNotSigned=", ".join(sorted(unsigned)))

    signer = Signer(secret, claim.stamp, claim.scope, claim.signature)
    # Clients sign the path as S3 would encode it, or as they sent it. To S3 a `+` in it is a space,
    # and to other stores a plus, so it is whichever was signed.
    with_plus = decoded(request.raw_path.replace("+", "%2B"))
    paths = {
        quote(request.path): request.path,
        quote(with_plus): with_plus,
        request.raw_path: with_plus,
    }
    for signed, meant in paths.items():
        if signer.matches(claim.signature, _to_sign(signer, _canonical(request, claim, signed))):
            request.read_path_as(meant)
            return signer
    canonical = _canonical(request, claim, quote(request.path))
    raise S3Error(
        "SignatureDoesNotMatch",
        AWSAccessKeyId=claim.access_key_id,
        StringToSign=_to_sign(signer, canonical),
        SignatureProvided=claim.signature,
        CanonicalRequest=canonical,
    )


def _check_time(claim: Claim, now: float) -> None:
    signed_at = _seconds(claim.stamp)
    age = now - signed_at
    if claim.lifetime_seconds is None:
        if abs(age) > _SKEW_SECONDS:
            raise S3Error(
                "RequestTimeTooSkewed",
                RequestTime=claim.stamp,
                ServerTime=_shown(now),
                MaxAllowedSkewMilliseconds=_SKEW_SECONDS * 1000,
            )
    elif not -_SKEW_SECONDS <= age <= claim.lifetime_seconds:
        raise S3Error(
            "AccessDenied",
            "Request has expired" if age > 0 else "Request is not valid yet",
            X_Amz_Expires=claim.lifetime_seconds,
            Expires=_shown(signed_at + claim.lifetime_seconds),
            ServerTime=_shown(now),
        )


def _shown(seconds: float) -> str:
    return iso_time(int(seconds) * 10**9).replace(".000", "")


def _to_sign(signer: Signer, canonical: str) -> str:
    return signer.string_to_sign(ALGORITHM, hashlib.sha256(_as_sent(canonical)).hexdigest())


def _canonical(request: Request, claim: Claim, path: str) -> str:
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
    return "\n".join([request.method, path, pairs, headers, claim.signed_headers, claim.payload])


def _as_sent(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
