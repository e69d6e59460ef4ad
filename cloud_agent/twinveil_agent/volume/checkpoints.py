"""A volume's checkpoints: sealed pieces, and a manifest that pins levels once all are stored."""

import re

from twinveil_agent.records import Record, load
from twinveil_agent.stores import ObjectMissingError, Store
from twinveil_agent.volume.levels import LevelId
from twinveil_protocol.support.concurrency import finish

_MANIFEST = "manifest"
_NAME = re.compile(r"(\d+)/(\w+)")


class Manifest(Record):
    levels: tuple[LevelId, ...]


class Checkpoints:
    def __init__(self, store: Store, prefix: str) -> None:
        self.pinned: set[LevelId] = set()
        self._store = store
        self._prefix = prefix + "checkpoints/"
        self._manifests: dict[int, Manifest] = {}
        self._sizes: dict[tuple[int, str], int] = {}

    @property
    def complete(self) -> tuple[int, ...]:
        return tuple(sorted(c for c, name in self._sizes if name == _MANIFEST))

    @property
    def used_bytes(self) -> int:
        return sum(self._sizes.values())

    def _key(self, checkpoint: int, name: str) -> str:
        return f"{self._prefix}{checkpoint}/{name}"

    async def load(self) -> None:
        self._sizes = {
            (int(name[1]), name[2]): size_bytes
            for key, size_bytes in sorted((await self._store.sizes(self._prefix)).items())
            if (name := _NAME.fullmatch(key.removeprefix(self._prefix)))
        }

    async def load_pins(self) -> None:
        self._manifests = {}
        for checkpoint in self.complete:
            if manifest := await load(self._store, self._key(checkpoint, _MANIFEST), Manifest):
                self._manifests[checkpoint] = manifest
        self._count_pins()

    def _count_pins(self) -> None:
        self.pinned = {level for manifest in self._manifests.values() for level in manifest.levels}

    async def put(self, checkpoint: int, name: str, data: bytes) -> None:
        await finish(self._store.replace(self._key(checkpoint, name), data))
        self._sizes[checkpoint, name] = len(data)

    async def get(self, checkpoint: int, index: int) -> bytes:
        try:
            return await self._store.read(self._key(checkpoint, str(index)))
        except ObjectMissingError:
            return b""

    async def pin(self, checkpoint: int, levels: tuple[LevelId, ...]) -> None:
        self._manifests[checkpoint] = Manifest(levels=levels)
        self._count_pins()
        await self.put(checkpoint, _MANIFEST, self._manifests[checkpoint].encode())

    async def drop_unfinished(self, begun: int) -> None:
        """Delete the pieces of checkpoints that have no manifest, up to the `begun`-th.

        A later one is spared: it may be on its way in through another agent of this store.
        """
        later = {checkpoint for checkpoint, _ in self._sizes if checkpoint >> 32 > begun}
        await self.keep_only((*self.complete, *later))

    async def keep_only(self, wanted: tuple[int, ...]) -> None:
        unwanted = [entry for entry in self._sizes if entry[0] not in wanted]
        # Manifests go first, so that no checkpoint looks complete when it is not.
        for manifests in (True, False):
            if keys := [self._key(*e) for e in unwanted if (e[1] == _MANIFEST) == manifests]:
                await finish(self._store.delete(keys))
        for entry in unwanted:
            del self._sizes[entry]
            self._manifests.pop(entry[0], None)
        self._count_pins()
