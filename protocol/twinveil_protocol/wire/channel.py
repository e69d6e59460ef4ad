"""The network as the engine and the agent see it, so that a simulation can stand in for it."""

from typing import Protocol


class LinkError(Exception):
    """A connection failed or could not be made. Trying again may help."""


class ProtocolError(Exception):
    """The other side sent something that no honest party sends."""


class Channel(Protocol):
    """An ordered, encrypted stream of frames to an authenticated party."""

    async def send(self, frame: bytes) -> None:
        """Wait for room, then send. Raises LinkError."""

    async def receive(self) -> bytes:
        """Raises LinkError once the channel has ended, and ProtocolError for a bad frame."""

    async def close(self) -> None:
        """End the channel in bounded time. Never raises."""


class Dialer(Protocol):
    async def __call__(self, address: str, certificate: bytes) -> Channel:
        """Connect to the holder of exactly this certificate, as ourselves. Raises LinkError."""
