"""The orders that an enrolled client may give without a session. Each has one reply."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from twinveil_agent.accounts.quotas import carried_bytes, check_quota
from twinveil_agent.accounts.registry import Client, Registry
from twinveil_agent.accounts.room import Promise, Room
from twinveil_agent.stores.probe import probe
from twinveil_agent.volume.hosted import HostedVolume
from twinveil_agent.volume.settings import Settings
from twinveil_protocol.crypto.identity import short_name
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.channel import ProtocolError

# Gives the volume of a client's name and a volume id, for as long as the context lasts.
UseVolume = Callable[[str, bytes], AbstractContextManager[HostedVolume]]


async def answer(
    order: m.Message,
    client: Client,
    registry: Registry,
    settings: Settings,
    room: Room | None,
    using: UseVolume,
) -> m.Operation:
    name = short_name(client.certificate)
    match order:
        case m.Ping():
            pass
        case m.Probe():
            if room is not None:
                await room.check_reserve()
            await probe(registry.store)
        case m.Reserve():
            await check_quota(
                registry, client, settings.quota_bytes, order.volume, order.size_bytes
            )
            path = f"{name}/{order.volume.hex()}"
            disk = await room.promise(path, Promise.asked_in(order)) if room else None
            return m.Reserved(op=order.op, disk=disk)
        case m.Destroy() | m.Leave():
            with using(name, order.volume) as volume:
                await volume.forget(and_data=isinstance(order, m.Destroy))
        case m.CheckToken():
            with using(name, order.volume) as volume:
                await volume.check_token(order.tokens)
        case m.Close():
            with using(name, order.volume) as volume:
                await volume.close(order)
        case m.Supersede():
            if await registry.is_in_store():  # or it would supersede its own heir
                with using(name, order.volume) as volume:
                    await volume.supersede()
        case m.Introduce():
            await registry.introduce(client, order.certificate)
            settings.trust(order.certificate)
        case m.Inventory():
            with using(name, order.volume) as volume:
                return m.Missing(op=order.op, count=await volume.missing(order.levels))
        case m.Withdraw():
            await registry.withdraw(order.secret, name)
        case m.Survey():
            carried = await carried_bytes(registry, name, order.volume)
            disk = await room.disk(f"{name}/{order.volume.hex()}") if room else None
            return m.Carried(op=order.op, share_bytes=carried, disk=disk)
        case _:
            raise ProtocolError(f"{type(order).__name__} needs a session")
    if room is not None and isinstance(order, m.Close | m.Destroy):
        await room.tend()
    return m.Done(op=order.op)
