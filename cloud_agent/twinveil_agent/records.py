"""The agent's small objects: a SHA-256 in hex, a newline, and the versioned JSON that it covers."""

import hashlib
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from twinveil_agent.stores import ObjectMissingError, Store, StoreError

_DOWNLOADS = 4


class CorruptRecordError(StoreError):
    """A record does not match its hash, however often it is fetched."""


class Record(BaseModel):
    model_config = ConfigDict(
        frozen=True, ser_json_bytes="hex", val_json_bytes="hex", hide_input_in_errors=True
    )

    version: Literal[1] = 1

    def encode(self) -> bytes:
        body = self.model_dump_json().encode()
        return _hash(body) + b"\n" + body


R = TypeVar("R", bound=Record)


def _hash(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


async def load(store: Store, key: str, kind: type[R]) -> R | None:
    for _ in range(_DOWNLOADS):
        try:
            claimed, _, body = (await store.read(key)).partition(b"\n")
        except ObjectMissingError:
            return None
        if claimed == _hash(body):
            try:
                return kind.model_validate_json(body)
            except ValidationError:
                raise StoreError(f"{key} was written by a newer agent: upgrade this one") from None
    raise CorruptRecordError(f"{key} is corrupt in the store")
