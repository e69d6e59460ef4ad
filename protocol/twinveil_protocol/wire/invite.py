"""The line that pairs a client with an agent: where it is, who it is, and a secret to show it."""

import base64
import hashlib
import re
from dataclasses import dataclass, field

from twinveil_protocol.wire.address import split_address

_PREFIX = "twinveil1-"
_CHECK_BYTES = 4
_MOST_CHARS = 4096  # the longest invite has about 500
# What mail, chat and editors put into or around a long line.
_NOISE = re.compile("[\\s\"'`<>\\\\\u00ad\u200b-\u200f\u2018\u2019\u201c\u201d\u2060\ufeff]")


@dataclass(frozen=True)
class Invite:
    address: str
    fingerprint: bytes
    secret: bytes = field(repr=False)

    def encode(self) -> str:
        body = self.fingerprint + self.secret + self.address.encode()
        return _PREFIX + base64.b32encode(body + _check(body)).decode().rstrip("=").lower()

    @classmethod
    def decode(cls, text: str) -> "Invite":
        if len(text) > _MOST_CHARS:
            raise ValueError(f"that is not an invite: it is over {_MOST_CHARS} characters long")
        text = _NOISE.sub("", text).lower()
        if not text.startswith(_PREFIX):
            raise ValueError(
                f"that is not an invite: one starts with {_PREFIX!r}, "
                "and `twinveil-agent invite` prints it"
            )
        digits = text.removeprefix(_PREFIX).upper()
        try:
            data = base64.b32decode(digits + "=" * (-len(digits) % 8))
        except ValueError:
            data = b""
        body, check = data[:-_CHECK_BYTES], data[-_CHECK_BYTES:]
        if len(body) <= 48 or check != _check(body):
            raise ValueError("the invite is cut short or mistyped: copy the whole line again")
        address = body[48:].decode(errors="replace")
        split_address(address)
        return cls(address, body[:32], body[32:48])


def _check(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECK_BYTES]
