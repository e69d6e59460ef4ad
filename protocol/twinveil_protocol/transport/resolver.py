"""Looks up host names for aiohttp, whose own resolver stops working with the main thread."""

import socket

from aiohttp.abc import AbstractResolver, ResolveResult

from twinveil_protocol.support.workers import in_thread


class Resolver(AbstractResolver):
    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return await in_thread(_look_up, host, port, family)

    async def close(self) -> None:
        """It holds nothing."""


def _look_up(host: str, port: int, wanted: socket.AddressFamily) -> list[ResolveResult]:
    return [
        ResolveResult(
            hostname=host,
            # Unlike `address[0]`, this keeps the scope of a link-local address.
            host=socket.getnameinfo(address, socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)[0],
            port=port,
            family=family,
            proto=protocol,
            flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
        )
        for family, _, protocol, _, address in socket.getaddrinfo(
            host, port, wanted, socket.SOCK_STREAM
        )
    ]
