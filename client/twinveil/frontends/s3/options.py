"""How a gateway is set up, and the checks that need no volume."""

import ipaddress
import os
import socket
import ssl
from dataclasses import dataclass
from typing import NoReturn

from twinveil_protocol.wire.address import split_address


@dataclass(frozen=True)
class Options:
    address: str
    tls: ssl.SSLContext | None = None
    admin_address: str | None = None
    domain: str = "localhost"
    pad_to_bytes: int = 0
    upload_expiry_seconds: float = 86400
    most_connections: int = 256


def is_loopback(address: str) -> bool:
    """Whether all that its host's name stands for is this machine alone."""
    host, port = split_address(address)
    try:
        places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except OSError:
        raise ValueError(f"cannot listen on {address}: the host name is unknown") from None
    return all(ipaddress.ip_address(place[0]).is_loopback for *_, place in places)


def tls_context(certificate: str, key: str | None) -> ssl.SSLContext:
    """Without a `key`, it is in the certificate's file."""

    def refuse() -> NoReturn:  # or OpenSSL would prompt
        raise ValueError("the TLS key is encrypted: give one that is not")

    paths = [os.path.expanduser(name) for name in (certificate, key or certificate)]
    for path in paths:
        os.stat(path)  # so that the error names it
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(paths[0], paths[1], refuse)
    except ssl.SSLError:
        raise ValueError(
            "--tls-cert and --tls-key must be a certificate and its own key, both in PEM form"
        ) from None
    return context
