"""One volume whose trusted side runs on several machines, on Dask. See docs/operations.md.

The names here are the public API. Dask itself is imported only when a volume is made or opened.

    volume, async_volume   the public calls
    lifecycle, removal     creating, opening and restoring; and destroying
    enrolment              from invites to the shards' agents
    sizing                 how many shards and agents a throughput needs
    balancer/              the caller's side: its queue, and finding and calling the shards
    runtime/               the connection to Dask, and the default cluster on loopback
    shard/                 the worker's side: an actor that holds one ordinary volume
    manifest, messages     what both sides know, and how they talk
    reports, locks         what the user is told, and locks that end with their process
    balancing/             every choice of a balancer that a cloud could observe
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twinveil.cluster.async_volume import AsyncClusterVolume
    from twinveil.cluster.balancing.padding import padded_size
    from twinveil.cluster.manifest import is_cluster
    from twinveil.cluster.reports import ClusterStats, ClusterStatus, Loss, ShardStatus
    from twinveil.cluster.sizing import ClusterEstimate, estimate_cluster
    from twinveil.cluster.volume import ClusterVolume

_HOMES = {
    "AsyncClusterVolume": "async_volume",
    "ClusterEstimate": "sizing",
    "ClusterStats": "reports",
    "ClusterStatus": "reports",
    "ClusterVolume": "volume",
    "Loss": "reports",
    "ShardStatus": "reports",
    "estimate_cluster": "sizing",
    "is_cluster": "manifest",
    "padded_size": "balancing.padding",
}

__all__ = [
    "AsyncClusterVolume",
    "ClusterEstimate",
    "ClusterStats",
    "ClusterStatus",
    "ClusterVolume",
    "Loss",
    "ShardStatus",
    "estimate_cluster",
    "is_cluster",
    "padded_size",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'twinveil.cluster' has no attribute {name!r}")
        return getattr(import_module(f"twinveil.cluster.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
