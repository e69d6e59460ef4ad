"""One history per volume: the token and plan numbers by which stale client state is refused.

This is the agent's half of rule 8. The client's half is `twinveil.oram.faults.history`.
"""

import asyncio
from collections.abc import Collection
from typing import Any

from twinveil_agent.records import Record, load
from twinveil_agent.refusal import RefusedError
from twinveil_agent.stores import Store
from twinveil_protocol.support.concurrency import finish
from twinveil_protocol.wire.messages import Open


class StoredHistory(Record):
    token: bytes = b""
    # The latest plan number of each partition.
    numbers: dict[int, int] = {}  # noqa: RUF012 (pydantic copies defaults)
    untouched_since: int = 0  # the oldest checkpoint that no plan has followed
    last_cut: int = 0  # the checkpoint with the highest id that was ever cut, finished or not
    size_bytes: int = 0  # of the whole volume, for quotas
    share_bytes: int = 0  # the part of that which this agent serves, for placement


class History:
    """What this agent has seen of one volume, in memory and in the store."""

    def __init__(self, store: Store, key: str) -> None:
        self.stored: StoredHistory | None = None
        self._store = store
        self._key = key
        self._lock = asyncio.Lock()
        # Saved at merges and when a session ends, as a durable write for each read would be slow.
        self._numbers: dict[int, int] = {}

    async def reload(self) -> None:
        """A write that reported failure may have happened, so only the store can say."""
        async with self._lock:
            await self._load()

    async def _load(self) -> None:
        self.stored = await load(self._store, self._key, StoredHistory)
        for partition, number in self.stored.numbers.items() if self.stored else ():
            self.saw(partition, number)

    @property
    def unsaved(self) -> bool:
        return self._numbers != (self.stored.numbers if self.stored else {})

    def saw(self, partition: int, number: int) -> None:
        """Note a plan number in memory. The next save makes it durable."""
        if number > self._numbers.get(partition, 0):
            self._numbers[partition] = number

    def check(self, claim: Open, builds: dict[int, int], complete: Collection[int]) -> None:
        """Refuse a claim whose token is not the stored one, or that is behind this agent.

        `builds` is the latest build that the store holds of each partition. A takeover needs no
        token, if no plan has followed its checkpoint, and that is the latest or still `complete`.
        """
        if self.stored is None:
            if not claim.joining:
                raise RefusedError("unknown", "it has no such volume")
        elif claim.takeover and self.stored.token not in claim.tokens:
            since = self.stored.untouched_since
            stands = claim.takeover in (*complete, max(since, self.stored.last_cut))
            if not (stands and 0 < since <= claim.takeover):
                raise RefusedError("stale", "the volume was used after the checkpoint")
        elif self.stored.token not in claim.tokens:
            raise RefusedError("stale", "another copy of the state has opened the volume")
        for seen, claimed in ((self._numbers, claim.numbers), (builds, claim.builds)):
            if any(p >= len(claimed) or latest > claimed[p] for p, latest in seen.items()):
                raise RefusedError("stale", "it has seen later accesses than this state knows of")

    async def save(self, **changes: Any) -> None:
        """Write the numbers seen so far, and these changes, over what was last loaded."""
        async with self._lock:
            await self._save(changes)

    async def save_in_session(self, token: bytes, **changes: Any) -> None:
        """As `save`, for the session that holds `token`."""
        async with self._lock:
            await self._save_in_session(token, changes)

    async def cut(self, token: bytes, checkpoint: int) -> None:
        """Record that no plan has followed this point yet. A repeat never clears a Touch."""
        async with self._lock:
            await self._load()
            if (stored := self.stored) is not None and checkpoint > stored.last_cut:
                since = stored.untouched_since or checkpoint
                await self._save_in_session(
                    token, {"untouched_since": since, "last_cut": checkpoint}
                )

    async def witness(self, token: bytes, partition: int, number: int) -> None:
        """Return once this number is durable. Merges that wait together share one write."""
        self.saw(partition, number)
        async with self._lock:
            if self.stored is None or self.stored.numbers.get(partition, 0) < number:
                await self._save_in_session(token, {})

    async def _save_in_session(self, token: bytes, changes: dict[str, Any]) -> None:
        # A process that replaces this one may have swapped the token, which a write would undo.
        await self._load()
        if self.stored is None or self.stored.token != token:
            raise RefusedError("peer", "a later session has begun")
        await self._save(changes)

    async def _save(self, changes: dict[str, Any]) -> None:
        update = {"numbers": dict(self._numbers), **changes}
        changed = (self.stored or StoredHistory()).model_copy(update=update)
        if changed != self.stored:
            await finish(self._write(changed))

    async def _write(self, changed: StoredHistory) -> None:
        await self._store.replace(self._key, changed.encode())
        self.stored = changed

    async def delete(self) -> None:
        await self._store.delete([self._key])
        self.stored = None
        self._numbers.clear()
