"""Making a volume larger while it is in use."""

from dataclasses import replace
from functools import partial

from twinveil.engine.engine import Engine
from twinveil.links import enrolment
from twinveil.links.links import Links
from twinveil.links.requester import ask_agent
from twinveil.oram.faults.mirrors import counted_bytes
from twinveil.oram.parameters import Parameters
from twinveil.state.meta import Member
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m


async def grow(engine: Engine, blocks: int) -> None:
    """Only the partitions' capacity changes at once. Their heights follow as they are merged."""
    meta, now = engine.state.meta, engine.state.parameters
    if blocks < now.blocks:
        raise ValueError(f"a volume cannot shrink, and this one is {now.size_bytes} bytes")
    grown = replace(now, blocks=blocks)
    # Asked beforehand: a volume that had outgrown an agent's limits could not be opened.
    await together(*(reserve(engine, member, grown, meta.mirror) for member in meta.members))
    await engine.opened()
    await engine.between_sessions(partial(setattr, meta, "parameters", grown))


async def reserve(engine: Engine, member: Member, parameters: Parameters, mirror: bool) -> None:
    """Have an agent set space aside for a volume with these parameters, if its limits allow."""

    async def ask(links: Links) -> None:
        link, volume = links[member.index], engine.state.meta.keys.volume
        enrolment.check_fits(parameters, member.title, link.welcome)
        size_bytes = counted_bytes(parameters, mirror)
        order = m.Reserve(op=links.op(), volume=volume, size_bytes=size_bytes)
        await link.ask(order, m.Done)

    await ask_agent(engine.dial, member, engine.timeout, ask)
