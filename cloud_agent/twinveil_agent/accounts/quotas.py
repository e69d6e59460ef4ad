"""What clients have on this agent, counted in their volumes' sizes and not in stored bytes."""

from twinveil_agent.accounts.registry import Client, Registry
from twinveil_agent.records import load
from twinveil_agent.refusal import RefusedError
from twinveil_agent.volume.stored.history import StoredHistory
from twinveil_protocol.crypto.identity import short_name
from twinveil_protocol.support.human import format_size


async def check_quota(
    registry: Registry, client: Client, default_bytes: int | None, volume: bytes, size_bytes: int
) -> None:
    """Refuse to let `volume` have `size_bytes`, if the client would then pass its quota.

    It is asked only when a volume is made or grown, since refusing a merge would stop reads too.
    """
    quota = default_bytes if client.quota_bytes is None else client.quota_bytes
    if quota is not None:
        histories = dict[str, StoredHistory]()
        for name, other in (await registry.clients()).items():
            if other.account == client.account:
                histories |= await stored_histories(registry, name)
        histories.pop(f"{short_name(client.certificate)}/{volume.hex()}", None)
        total = size_bytes + sum(history.size_bytes for history in histories.values())
        if total > quota:
            raise RefusedError(
                "limit",
                f"this client's volumes would add up to {format_size(total)}, "
                f"and its quota is {format_size(quota)} (a volume with mirrors counts twice)",
            )


async def carried_bytes(registry: Registry, client: str, volume: bytes) -> int:
    """How much the agent serves of all volumes but this one. Clients use it for placement."""
    histories = await stored_histories(registry)
    histories.pop(f"{client}/{volume.hex()}", None)
    return sum(history.share_bytes for history in histories.values())


async def stored_histories(registry: Registry, client: str = "") -> dict[str, StoredHistory]:
    """The volumes of one client, or of all, as `CLIENT/VOLUME`."""
    prefix = f"{registry.prefix}volumes/"
    keys = await registry.store.sizes(f"{prefix}{client}/" if client else prefix)
    return {
        key.removeprefix(prefix): history
        for key in sorted(keys)
        if (history := await load(registry.store, key, StoredHistory))
    }
