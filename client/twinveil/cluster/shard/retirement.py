"""Keeps Dask from ending a worker as idle, and has one that it does end close its shards first.

Any other worker can take over a shard that was closed, with no loss.
"""

import asyncio
import time
from concurrent.futures import Future
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

LOOK_SECONDS = 0.2

_MOST_SECONDS = 60  # for which a worker's close is held up

_ends = WeakKeyDictionary[Any, list[Future[None]]]()  # by worker, of its actors
_closing = WeakSet[Any]()


def is_running(worker: Any) -> bool:
    """Its status is not enough: a refused retirement sets that back to running, in mid-close."""
    return worker not in _closing and worker.status.name not in ("closing", "closed", "failed")


def stay(actor: bytes) -> None:
    """A task that lasts as long as the actor with that key, and takes none of the worker's threads.

    Dask does not count calls to actors as work. Without this, its idle time-out would end the
    scheduler, and adaptive scaling the worker. The key is bytes, or Dask would pass the actor.
    """
    from distributed import get_worker, secede

    worker = get_worker()
    secede()  # type: ignore[no-untyped-call]
    while is_running(worker) and actor.decode() in worker.state.actors:
        time.sleep(LOOK_SECONDS)


async def hold_up_close(worker: Any, end: Future[None]) -> None:
    """The plugin goes to this worker alone, since others of the cluster need not have Twinveil."""
    from distributed import WorkerPlugin

    class ShardsFirst(WorkerPlugin):
        async def teardown(self, worker: Any) -> None:
            _closing.add(worker)
            await asyncio.wait(map(asyncio.wrap_future, _ends[worker]), timeout=_MOST_SECONDS)

    earlier = _ends.get(worker, [])
    _ends[worker] = [end, *(x for x in earlier if not x.done())]
    if not earlier:
        await worker.plugin_add(ShardsFirst(), name="twinveil")
