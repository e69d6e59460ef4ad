"""The passphrase, and not access to the folder, is what entitles one to use a volume.

The host greets with a salt and a challenge. The guest answers with a challenge of its own and a
proof, and the host with another proof. Each is an HMAC of both challenges.
"""

import hashlib
import hmac
import unicodedata
from typing import Literal

VERSION = 3  # of all that is said after the greeting


def as_bytes(passphrase: str) -> bytes:
    """Normalised as the volume does it, so that the same spellings open both."""
    return unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")


def derive_key(passphrase: str, salt: bytes) -> bytes:
    """Slow, so that neither the socket nor a proof is a cheap way to try guesses."""
    typed = as_bytes(passphrase)
    return hashlib.scrypt(typed, salt=salt, n=2**16, r=8, p=1, maxmem=2**27, dklen=32)


def proof(key: bytes, by: Literal["host", "guest"], challenges: bytes) -> bytes:
    return hmac.digest(key, by.encode() + challenges, "sha256")
