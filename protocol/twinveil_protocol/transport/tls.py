"""TLS 1.3 contexts that trust pinned certificates alone, and count their bytes."""

import secrets
import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from twinveil_protocol.crypto.identity import Identity


@dataclass
class Meter:
    """Bytes handed to and taken from sockets, TLS records and handshakes included."""

    bytes_sent: int = 0
    bytes_received: int = 0


class _MeteredObject(ssl.SSLObject):
    meter: Meter
    incoming: ssl.MemoryBIO
    outgoing: ssl.MemoryBIO

    def _counted(self, step: Any, *arguments: Any) -> Any:
        unread, unsent = self.incoming.pending, self.outgoing.pending
        try:
            return step(*arguments)
        finally:
            self.meter.bytes_received += unread - self.incoming.pending
            self.meter.bytes_sent += self.outgoing.pending - unsent

    def read(self, *arguments: Any) -> Any:
        return self._counted(super().read, *arguments)

    def write(self, data: Any) -> Any:
        return self._counted(super().write, data)

    def do_handshake(self) -> None:
        self._counted(super().do_handshake)


class _MeteredContext(ssl.SSLContext):
    sslobject_class = _MeteredObject
    meter: Meter

    def wrap_bio(self, incoming: Any, outgoing: Any, *arguments: Any, **options: Any) -> Any:
        wrapped: Any = super().wrap_bio(incoming, outgoing, *arguments, **options)
        wrapped.meter, wrapped.incoming, wrapped.outgoing = self.meter, incoming, outgoing
        return wrapped


def client_context(identity: Identity, pinned: bytes, meter: Meter | None) -> ssl.SSLContext:
    if meter is None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    else:
        context = _MeteredContext(ssl.PROTOCOL_TLS_CLIENT)
        context.meter = meter
    context.check_hostname = False  # the pin says who it is, wherever it lives
    context.load_verify_locations(cadata=pinned)
    return _present(context, identity)


def server_context(identity: Identity) -> ssl.SSLContext:
    """Add pins with `load_verify_locations`. A caller with no certificate can only enrol."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_OPTIONAL
    context.num_tickets = 0
    return _present(context, identity)


def _present(context: ssl.SSLContext, identity: Identity) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    # `ssl` loads keys from files only, so the file is encrypted under a password that is not kept.
    password = secrets.token_hex(32).encode()
    key = Ed25519PrivateKey.from_private_bytes(identity.private_key).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "identity.pem")
        path.write_bytes(ssl.DER_cert_to_PEM_cert(identity.certificate).encode() + key)
        context.load_cert_chain(path, password=password)
    return context
