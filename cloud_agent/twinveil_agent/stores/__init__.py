"""Where an agent keeps its objects: a folder, S3 or Azure Blob, behind one contract.

Start with `contract`. `disk` and `buckets` implement it, `retry` and `cache` wrap any store, and
`urls` puts them together for a store's URL. `scratch` is no store: it has the temporary files of
large merges.
"""

from twinveil_agent.stores.cache.store import CachedStore
from twinveil_agent.stores.contract import (
    Data,
    ObjectExistsError,
    ObjectMissingError,
    Range,
    Store,
    StoreError,
    StoreUnavailableError,
)
from twinveil_agent.stores.retry import RetryingStore
from twinveil_agent.stores.urls import open_store

__all__ = [
    "CachedStore",
    "Data",
    "ObjectExistsError",
    "ObjectMissingError",
    "Range",
    "RetryingStore",
    "Store",
    "StoreError",
    "StoreUnavailableError",
    "open_store",
]
