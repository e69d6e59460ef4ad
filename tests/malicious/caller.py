"""Speaking to a simulated agent directly, with no client's manners."""

import asyncio

from tests.simulation.loop import Party
from twinveil_protocol.wire.channel import LinkError
from twinveil_protocol.wire.codec import decode, encode

_QUIET_SECONDS = 1  # of simulated time, in which an agent finishes anything that it can


class Caller:
    def __init__(self, end):
        self.end = end

    @classmethod
    async def dial(cls, world, host, certificate):
        dial = world.network.dialer(Party("caller"), certificate)
        return cls(await dial(host.address, host.agent.registry.identity.certificate))

    async def say(self, *messages):
        """Send messages or raw frames, pausing at a number, and return all that comes back."""
        for message in messages:
            if isinstance(message, float):
                await asyncio.sleep(message)
            else:
                await self.end.send(message if isinstance(message, bytes) else encode(message))
        replies = []
        try:
            while True:
                async with asyncio.timeout(_QUIET_SECONDS):
                    replies.append(decode(await self.end.receive()))
        except (LinkError, TimeoutError):
            return replies


async def converse(world, host, certificate, *messages):
    caller = await Caller.dial(world, host, certificate)
    replies = await caller.say(*messages)
    await caller.end.close()
    await asyncio.sleep(_QUIET_SECONDS)
    return replies


def numbered(*orders):
    return [
        order.model_copy(update={"op": op}) if hasattr(order, "op") else order
        for op, order in enumerate(orders, 1)
    ]
