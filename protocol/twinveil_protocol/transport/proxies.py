"""Which HTTP proxy, if any, the environment puts between this process and an agent.

A proxy only relays the pinned TLS connection, through CONNECT. The variables are read as curl
reads them: the first that is not empty counts.
"""

import base64
import contextlib
import ipaddress
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from twinveil_protocol.wire.address import split_address
from twinveil_protocol.wire.channel import LinkError

_PROXY_VARIABLES = ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY")
_EXEMPTION_VARIABLES = ("no_proxy", "NO_PROXY")
_MOST_URL_CHARS = 8192
# Credentials run to the last @, since people leave @, / and # in a password unescaped.
_URL = re.compile(r"(?:([A-Za-z][A-Za-z0-9+]{0,15})://)?(?:(.*)@)?([^@/]+)/?")
_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")

_own_agents: list[str] = []


class UnusableProxyError(LinkError):
    """The proxy's variable cannot be followed, so trying again will not help."""


@dataclass(frozen=True)
class Proxy:
    variable: str
    address: str
    headers: Mapping[str, str] = field(repr=False)  # for the proxy alone

    @property
    def title(self) -> str:
        return f"the proxy {self.address} from {self.variable}"


@contextlib.contextmanager
def direct(address: str) -> Iterator[None]:
    """Meanwhile no proxy is used for `address`: an agent that this process started for itself."""
    _own_agents.append(address)
    try:
        yield
    finally:
        _own_agents.remove(address)


def proxy_for(address: str, environment: Mapping[str, str] = os.environ) -> Proxy | None:
    """Raises UnusableProxyError, and does not go round a proxy that the user asked for."""
    variable, url = _first_set(environment, _PROXY_VARIABLES)
    if not url or address in _own_agents:
        return None
    host, port = split_address(address)
    exemptions = _first_set(environment, _EXEMPTION_VARIABLES)[1].replace(",", " ").split()
    if any(_covers(exemption, host, port) for exemption in exemptions):
        return None
    try:
        return _parse(variable, url)
    except ValueError as error:
        raise UnusableProxyError(
            f"the proxy in {variable} {error}. Set it to http://[USER:PASSWORD@]HOST:PORT, "
            f"or add {host} to NO_PROXY"
        ) from None


def _first_set(environment: Mapping[str, str], names: tuple[str, ...]) -> tuple[str, str]:
    values = ((name, environment.get(name, "").strip()) for name in names)
    return next(((name, value) for name, value in values if value), ("", ""))


def _parse(variable: str, url: str) -> Proxy:
    """No error quotes the URL: in a malformed one, any part could be the password."""
    if len(url) > _MOST_URL_CHARS:
        raise ValueError(f"is over {_MOST_URL_CHARS} characters long")
    if (match := _URL.fullmatch(url)) is None:
        raise ValueError("is malformed")
    scheme, credentials, place = match.groups()
    if scheme and scheme.lower() != "http":
        raise ValueError(f"is of the kind {scheme}://, which is not supported")
    address = place if _WITH_PORT.fullmatch(place) else f"{place}:80"
    try:
        split_address(address)
    except ValueError:
        raise ValueError("is malformed") from None
    if not credentials:
        return Proxy(variable, address, {})
    pair = unquote_to_bytes(os.fsencode(credentials if ":" in credentials else credentials + ":"))
    login = "Basic " + base64.b64encode(pair).decode()
    return Proxy(variable, address, {"Proxy-Authorization": login})


def _covers(exemption: str, host: str, port: int) -> bool:
    """Names are compared as text and never looked up, so a network covers only numeric hosts."""
    if with_port := _WITH_PORT.fullmatch(exemption):
        if int(with_port[2]) != port:
            return False
        exemption = with_port[1]
    if exemption == "*":
        return True
    try:
        numeric = ipaddress.ip_address(host)
    except ValueError:
        domain = exemption.lower().removeprefix("*").strip(".")
        return bool(domain) and f".{host.lower().rstrip('.')}".endswith(f".{domain}")
    try:
        return numeric in ipaddress.ip_network(re.sub(r"[][]", "", exemption), strict=False)
    except ValueError:
        return False
