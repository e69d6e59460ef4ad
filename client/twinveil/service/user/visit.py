"""One link to the host, from the proof of the passphrase to the leaving."""

import asyncio
import contextlib
import hmac
import logging
import numbers
import secrets
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

from twinveil import TwinveilError, VolumeClosedError, VolumeLockedError, doorway
from twinveil.service import proof
from twinveil.service.link import Link
from twinveil.service.user.starting import ServiceProcess
from twinveil_protocol.support import awake
from twinveil_protocol.support.concurrency import finish
from twinveil_protocol.support.human import cited
from twinveil_protocol.support.workers import in_thread

if TYPE_CHECKING:
    from twinveil.service.requests import Request

T = TypeVar("T")

log = logging.getLogger("twinveil")

_LEAST_WAIT_SECONDS = 60  # for a command that has the volume open for one request
_HASTY_SECONDS = 3


@dataclass(frozen=True)
class Terms:
    """Which volume, and how it is to be used."""

    folder: Path
    passphrase: str = field(repr=False)
    timeout: float
    rate: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.timeout, int | float) or not self.timeout > 0:
            text = f"timeout must be a positive number of seconds, not {cited(self.timeout)}"
            raise ValueError(text)
        object.__setattr__(self, "timeout", _as_float(self.timeout))
        if self.rate is not None:  # the service knows its limits
            if not isinstance(self.rate, numbers.Real) or isinstance(self.rate, bool):
                text = f"rate must be a number of accesses a second, not {cited(self.rate)}"
                raise ValueError(text)
            object.__setattr__(self, "rate", _as_float(self.rate))


def _as_float(number: float) -> float:
    return float("inf") if abs(number) > sys.float_info.max else float(number)


class Visit:
    """Call `leave` in any case."""

    def __init__(self, process: ServiceProcess | None = None) -> None:
        self.link = Link().serve(self)
        self._process = process

    def on_log(self, level: int, text: str) -> None:
        log.log(level, "%s", text)

    @classmethod
    async def to_service(cls, terms: Terms) -> Self:
        """It is started if there is none."""
        since = awake.now()
        while True:
            found = await doorway.knock(terms.folder, terms.timeout)
            if isinstance(found, doorway.Claim):
                return await cls._started(found, terms)
            if (purpose := found.greeting.get("purpose")) in ("blocks", "request"):
                found.connection.close()
                waited = awake.seconds_since(since)
                if purpose == "blocks" or waited > max(terms.timeout, _LEAST_WAIT_SECONDS):
                    raise VolumeLockedError(
                        f"the volume in {terms.folder} is open elsewhere, in a command that does "
                        "not share it"
                    )
                await asyncio.sleep(0.05)
            elif (visit := await cls.let_in(found, terms)) is not None:
                return visit

    @classmethod
    async def _started(cls, claim: doorway.Claim, terms: Terms) -> Self:
        self = cls(process := ServiceProcess(claim, terms.passphrase))
        try:
            await self.link.open(process.connection)
            await self.link.ask("start", terms.passphrase, terms.timeout, terms.rate)
        except BaseException as error:
            was_lost = self.link.lost.done()
            self.link.close()
            await finish(in_thread(process.ended.wait, _LEAST_WAIT_SECONDS))
            if was_lost and isinstance(error, VolumeClosedError):
                cause = process.last_words or "it was killed"
                raise TwinveilError(f"the volume's service did not start: {cause}") from None
            raise
        self.link.tell("timeout", terms.timeout)
        return self

    @classmethod
    async def let_in(cls, answer: doorway.Answer, terms: Terms) -> Self | None:
        """None if the host has ended meanwhile."""
        self, greeting, own = cls(), answer.greeting, secrets.token_bytes(32)
        with contextlib.ExitStack() as stack:
            stack.callback(self.link.close)
            await self.link.open(answer.connection)
            if greeting.get("version") != proof.VERSION:
                raise VolumeLockedError(
                    f"the volume in {terms.folder} is open in another release of Twinveil: use "
                    "that release, or start the command that holds the volume again"
                )
            salt, challenge = (bytes.fromhex(greeting[x]) for x in ("salt", "challenge"))
            key = await in_thread(proof.derive_key, terms.passphrase, salt)
            try:
                given = await self.link.ask(
                    "prove", own, proof.proof(key, "guest", challenge + own)
                )
            except VolumeClosedError:
                return None
            if not hmac.compare_digest(given, proof.proof(key, "host", challenge + own)):
                raise VolumeLockedError(
                    f"the program that listens in {terms.folder} does not know the passphrase"
                )
            stack.pop_all()
        self.link.tell("timeout", terms.timeout)
        return self

    async def perform(self, request: "Request[T]") -> T:
        from twinveil.service import requests

        try:
            packed = await self.link.ask("request", *requests.pack(request))
        except VolumeClosedError:
            raise TwinveilError(
                "the program that held the volume ended before it answered: run this command again"
            ) from None
        return requests.unpack_result(request, packed)

    async def leave(self) -> bool:
        """Returns False if the host had gone. Its last user waits until the volume is closed.

        That one gets the error, if the clouds could not record the volume as closed.
        """
        with contextlib.closing(self.link), contextlib.suppress(VolumeClosedError):
            answer = self.link.begin("leave")[1]
            answer.add_done_callback(asyncio.Future.exception)
            try:
                await asyncio.wait([answer])
            except asyncio.CancelledError:  # the service ends all the same, and is usually quick
                await asyncio.wait([answer], timeout=_HASTY_SECONDS)
                raise
            failure = answer.exception()
            if not isinstance(failure, VolumeClosedError) and (failure or answer.result()):
                await asyncio.wait([self.link.lost])  # as its process ends
                if self._process is not None:
                    await in_thread(self._process.ended.wait, _LEAST_WAIT_SECONDS)
            answer.result()
            return True
        return False
