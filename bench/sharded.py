"""A full cluster volume with one Dask worker for each shard, and a shaped link for each worker."""

import contextlib
import logging
import os
import random
import tempfile
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bench.network import Link, network
from bench.workload import PASSPHRASE, contents
from tests.support.processes import AgentProcess, running_agents
from twinveil import Access
from twinveil.cluster import AsyncClusterVolume
from twinveil_protocol.transport import websocket
from twinveil_protocol.wire.channel import Channel

_real_dial = websocket._dial


def _reroute(routes: Mapping[str, str]) -> None:
    """In a worker: from now on, reach each of these agents at another address."""

    async def dial(address: str, tls: Any) -> Channel:
        return await _real_dial(routes.get(address, address), tls)

    websocket._dial = dial


@dataclass
class Sharded:
    folder: Path
    client: Any  # Dask's
    agents: Sequence[AgentProcess]

    @contextlib.asynccontextmanager
    async def opened(self, link: Link | None = None) -> AsyncIterator[AsyncClusterVolume]:
        """Each worker gets a `link` of its own to the agents. The close goes around it."""
        ports, direct = [x.port for x in self.agents], [x.listen for x in self.agents]
        async with contextlib.AsyncExitStack() as closing, contextlib.AsyncExitStack() as links:
            for worker in await self.client.nthreads() if link else ():
                routes = links.enter_context(network(ports, link or Link())).for_client
                routed = dict(zip(direct, routes, strict=True))
                await self.client.run(_reroute, routed, workers=[worker])
            links.push_async_callback(self.client.run, _reroute, {})
            volume = await closing.enter_async_context(
                AsyncClusterVolume.open(self.folder, passphrase=PASSPHRASE, client=self.client)
            )
            if len({x.worker for x in volume.status().shards}) < len(volume.status().shards):
                raise RuntimeError("two shards share a worker")
            yield volume

    async def worker_pids(self) -> list[int]:
        return list((await self.client.run(os.getpid)).values())


@contextlib.asynccontextmanager
async def sharded(work: Path, shards: int, blocks: int, block_bytes: int) -> AsyncIterator[Sharded]:
    """The shards share two agents. Dask runs on loopback, with TLS."""
    import dask
    from distributed import Client, LocalCluster

    async with contextlib.AsyncExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=work)))
        agents = stack.enter_context(running_agents(root))
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        cluster = LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=shards,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tls",
            security=True,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            local_directory=str(root / "dask"),
            silence_logs=logging.ERROR,
            asynchronous=True,
        )
        await stack.enter_async_context(cluster)
        client = Client(cluster, asynchronous=True)  # type: ignore[no-untyped-call]
        await stack.enter_async_context(client)
        async with AsyncClusterVolume.create(
            root / "volume",
            blocks * block_bytes,
            block_bytes,
            shards=shards,
            agents=[agent.invite() for agent in agents],
            passphrase=PASSPHRASE,
            client=client,
        ) as volume:
            await volume.load(contents(block, block_bytes) for block in range(blocks))
        yield Sharded(root / "volume", client, agents)


class Taken(NamedTuple):
    seconds: float
    processor_seconds: float  # of this process, which is the balancer


async def in_batches(volume: AsyncClusterVolume, size: int, count: int) -> Taken:
    """Time `count` calls of `size` uniform accesses, half of them writes, and their merges.

    Each call waits for the one before it, and so is one batch.
    """
    width, calls = volume.block_size, []
    for _ in range(count):
        blocks = [random.randrange(volume.block_count) for _ in range(size)]
        calls.append([Access(x, contents(x, width) if x % 2 else None) for x in blocks])
    started, used, answers = time.perf_counter(), time.process_time(), []
    for call in calls:
        answers.append(await volume.access(call))
    await volume.settle()
    taken = Taken(time.perf_counter() - started, time.process_time() - used)
    for call, found in zip(calls, answers, strict=True):
        if found != [contents(access.block_id or 0, width) for access in call]:
            raise RuntimeError("a block came back wrong")
    return taken
