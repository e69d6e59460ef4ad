"""An agent's address: HOST:PORT, and nothing else that a URL could carry."""

import ipaddress
import re

from twinveil_protocol.support.human import cited

_ADDRESS = re.compile(r"(?:([A-Za-z0-9._-]{1,253})|\[([0-9A-Fa-f:.]{2,45})\]):([0-9]{1,5})")


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match[3]) > 65535 or not _can_be_looked_up(match[1], match[2]):
        raise ValueError(f"{cited(address)} is not an address: write HOST:PORT, or [IPV6]:PORT")
    return match[1] or match[2], int(match[3])


def _can_be_looked_up(name: str | None, ipv6: str | None) -> bool:
    if name is not None:
        return all(0 < len(label) < 64 for label in name.removesuffix(".").split("."))
    try:
        ipaddress.IPv6Address(ipv6)
    except ValueError:
        return False
    return True


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
