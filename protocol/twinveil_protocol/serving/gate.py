"""A listening port that bounds what strangers can hold: so many connections, for so long.

A stranger is a connection whose caller has not yet authenticated. The gate tracks each from
`accept` until `let_in`, and cuts it off if it is too slow or there are too many. It accepts sockets
itself, because an asyncio server says nothing of a connection before its TLS handshake is over.
"""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import ssl
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from twinveil_protocol.wire.address import join_address, split_address

log = logging.getLogger(__name__)

_BACKLOG = 512
_RETRY_SECONDS = 1
_ADVICE = "give an address that this machine has"


class ListenError(OSError):
    """The message names the address and the cause."""


@dataclass
class _Stranger:
    link: socket.socket
    host: str
    deadline: asyncio.TimerHandle
    transport: asyncio.Transport | None = None

    @property
    def gone(self) -> bool:
        return self.link.fileno() == -1


class Gate:
    """Keeps at most `limit` strangers, each for `seconds`. `dropped` counts the rest, by reason."""

    def __init__(self, limit: int, seconds: float, tls: ssl.SSLContext | None = None) -> None:
        self.dropped: Counter[str] = Counter()
        self._limit = limit
        self._seconds = seconds
        self._tls = tls
        self._strangers: dict[asyncio.Protocol, _Stranger] = {}  # oldest first
        self._handshakes: set[asyncio.Task[None]] = set()

    @property
    def waiting(self) -> int:
        return sum(not stranger.gone for stranger in self._strangers.values())

    def let_in(self, protocol: asyncio.Protocol) -> None:
        """The caller has authenticated, so its connection has no deadline and is not counted."""
        if stranger := self._strangers.pop(protocol, None):
            stranger.deadline.cancel()

    def allow(self, protocol: asyncio.Protocol, seconds: float) -> None:
        """Give a stranger a new deadline. It still counts towards the limit."""
        if stranger := self._strangers.get(protocol):
            stranger.deadline.cancel()
            stranger.deadline = self._deadline(protocol, seconds)

    @contextlib.asynccontextmanager
    async def opened(
        self, address: str, factory: Callable[[], asyncio.Protocol], advice: str = _ADVICE
    ) -> AsyncIterator[str]:
        """Yields the address as bound. Connections that were let in outlive this.

        `advice` ends the error for an address that this machine does not have.
        """
        with contextlib.ExitStack() as stack:
            listeners = _bind(stack, address, advice)
            accepting = [asyncio.create_task(self._accept(x, factory)) for x in listeners]
            try:
                yield join_address(split_address(address)[0], listeners[0].getsockname()[1])
            finally:
                for task in accepting:
                    task.cancel()
                await asyncio.wait(accepting)
                for protocol in list(self._strangers):
                    self._drop(protocol, "stopping")
                if self._handshakes:
                    await asyncio.wait(self._handshakes)

    async def _accept(
        self, listener: socket.socket, factory: Callable[[], asyncio.Protocol]
    ) -> None:
        while True:
            try:
                link, (host, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except ConnectionError:
                continue
            except OSError as error:  # out of file descriptors, most likely
                log.error("cannot accept connections", extra={"detail": error.strerror})
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._make_room()
            protocol = factory()
            stranger = _Stranger(link, host, self._deadline(protocol, self._seconds))
            self._strangers[protocol] = stranger
            handshake = asyncio.create_task(self._shake_hands(protocol, stranger))
            self._handshakes.add(handshake)
            handshake.add_done_callback(self._handshakes.discard)
            await asyncio.sleep(0)  # a flood must not starve the loop

    async def _shake_hands(self, protocol: asyncio.Protocol, stranger: _Stranger) -> None:
        try:
            stranger.transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol, stranger.link, ssl=self._tls
            )
        except OSError:
            self._drop(protocol, None)

    def _make_room(self) -> None:
        """At the limit, drop the oldest stranger of the host that has most.

        Turning the newcomer away would let one host lock everyone out with idle sockets.
        """
        for protocol in [p for p, stranger in self._strangers.items() if stranger.gone]:
            self._drop(protocol, None)
        if len(self._strangers) >= self._limit:
            held = Counter(stranger.host for stranger in self._strangers.values())
            self._drop(max(self._strangers, key=lambda p: held[self._strangers[p].host]), "crowded")

    def _deadline(self, protocol: asyncio.Protocol, seconds: float) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(seconds, self._drop, protocol, "slow")

    def _drop(self, protocol: asyncio.Protocol, reason: str | None) -> None:
        stranger = self._strangers.pop(protocol, None)
        if stranger is None:
            return
        stranger.deadline.cancel()
        if stranger.gone:
            return
        if reason is not None:
            self.dropped[reason] += 1
        # The loop owns the descriptor. This ends a handshake, and the loop then closes it.
        with contextlib.suppress(OSError):
            stranger.link.shutdown(socket.SHUT_RDWR)
        if stranger.transport is not None:
            stranger.transport.abort()


def _bind(stack: contextlib.ExitStack, address: str, advice: str) -> list[socket.socket]:
    """A name such as `localhost` can stand for addresses of which this machine has only some."""
    host, port = split_address(address)
    listeners: list[socket.socket] = []
    try:
        places = dict.fromkeys(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        raise ListenError(f"cannot listen on {address}: the host name is unknown") from None
    problem = ""
    for family, *_, place in places:
        try:
            listener = socket.create_server(
                (place[0], port, *place[2:]), family=family, backlog=_BACKLOG
            )
        except OSError as error:
            problem = os.strerror(error.errno or 0).lower()
            if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                continue
            raise ListenError(f"cannot listen on {address}: {problem}") from None
        listeners.append(stack.enter_context(listener))
        listener.setblocking(False)
        port = listener.getsockname()[1]
    if not listeners:
        raise ListenError(f"cannot listen on {address}: {problem}; {advice}")
    return listeners
