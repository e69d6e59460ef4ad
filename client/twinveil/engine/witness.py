"""Telling every agent, at close, how far the client has come.

An agent sees only the reads that name its own levels. Without this, a copy of the folder made while
the volume was open could pass for current at the honest agent, which is the only one that counts.
"""

import contextlib
from collections.abc import Mapping

from twinveil.errors import TwinveilError
from twinveil.links.links import Links
from twinveil.links.requester import ask_agent
from twinveil.state.meta import Member, Meta
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import Dialer

_WITNESS_SECONDS = 5


async def have_witnessed(
    dial: Dialer, meta: Meta, numbers: Mapping[int, int], timeout: float
) -> None:
    """`numbers` are of durable plans. An agent that cannot be reached is passed over.

    Each agent gets a connection of its own and needs no session: a session ends with any of its
    links, so a lying cloud could otherwise keep the honest one from hearing.
    """

    async def tell(member: Member) -> None:
        async def ask(links: Links) -> None:
            if (link := links[member.index]).welcome.revision >= 2:
                order = m.Witness(
                    op=links.op(),
                    volume=meta.keys.volume,
                    tokens=member.tokens,
                    numbers=tuple(sorted(numbers.items())),
                )
                await link.ask(order, m.Done)

        with contextlib.suppress(TwinveilError):
            await ask_agent(dial, member, min(timeout, _WITNESS_SECONDS), ask)

    if numbers:
        await together(*map(tell, meta.members))
