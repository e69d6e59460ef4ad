"""Deleting in batches, since a request costs the same for one key as for hundreds."""

import asyncio
from collections.abc import Iterable

from twinveil_agent.stores.contract import Store
from twinveil_protocol.support.concurrency import finish


class Deletions:
    """One request runs at a time. The keys that come meanwhile share the next."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: dict[str, None] = {}  # a dict, for a repeatable order
        self._lock = asyncio.Lock()

    async def delete(self, keys: Iterable[str]) -> None:
        """Returns once the keys are gone. Whoever gives up leaves none behind for a later batch."""
        own = dict.fromkeys(keys)
        if not own:
            return
        self._waiting |= own
        try:
            async with self._lock:
                if not self._waiting.keys().isdisjoint(own):
                    batch = list(self._waiting)
                    await finish(self._store.delete(batch))
                    self._forget(batch)
        finally:
            self._forget(own)

    def _forget(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._waiting.pop(key, None)
