"""A cluster volume for blocking programs: `AsyncClusterVolume`, run on a thread of its own.

Each method is written out, for `help()`, editors and type checkers. tests/cluster/test_api.py holds
them in step with `AsyncClusterVolume`'s.
"""

import atexit
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from twinveil.api.blocking.loop_thread import LoopThread, run_alone
from twinveil.cluster.async_volume import AsyncClusterVolume, Opening
from twinveil.cluster.balancer.loading import Progress
from twinveil.cluster.enrolment import Agents
from twinveil.cluster.lifecycle import LOST_AFTER
from twinveil.cluster.reports import ClusterStats, ClusterStatus, Loss
from twinveil.cluster.runtime.connection import DaskClient
from twinveil.engine.loading.sources import LoadSource
from twinveil.links.backoff import DEFAULT_TIMEOUT
from twinveil.oram.parameters import Tuning
from twinveil.oram.plans import Access
from twinveil.recovery.check import Check
from twinveil.recovery.repair import Repair
from twinveil.state.folder import PathLike
from twinveil.state.state import Contents
from twinveil_protocol.wire.arrays import Buffer

T = TypeVar("T")


class ClusterVolume:
    """One balancer of a volume whose shards are held by Dask workers.

    Any thread may call it. Each block is linearizable, across all balancers. This one's calls take
    effect on a block in the order in which they start, and a write that has returned is durable. A
    program's exit closes it.
    """

    def __init__(self, thread: LoopThread, volume: AsyncClusterVolume) -> None:
        """Use `create` or `open`."""
        self._thread = thread
        self._volume = volume
        thread.last_work = volume.close
        atexit.register(thread.close)  # before Dask's own handlers, which were registered earlier

    def _call(self, function: Callable[[], T]) -> T:
        async def work() -> T:
            return function()

        return self._thread.run(work())

    def __enter__(self) -> "ClusterVolume":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @staticmethod
    def create(
        path: PathLike,
        size: int,
        block_size: int = 4096,
        *,
        shards: int,
        agents: Agents,
        passphrase: str,
        client: DaskClient = None,
        tuning: Tuning | str = "default",
        mirror: bool | None = None,
        insecure_one_provider: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
        lost_after: float = LOST_AFTER,
    ) -> "ClusterVolume":
        """Create a volume of `shards` shards in the new or empty folder `path`. Returns it open.

        `agents` is "local", an invite for each cloud, or several such groups, which the shards use
        in turn. `client` and `lost_after` are as for `open`, and the rest as for `Volume.create`.
        Keep a copy of the folder's `cluster.json`: it is the recovery file.

        Raises VolumeExistsError if the folder is not empty.
        """
        return _on_own_thread(
            AsyncClusterVolume.create(
                path,
                size,
                block_size,
                shards=shards,
                agents=agents,
                passphrase=passphrase,
                client=client,
                tuning=tuning,
                mirror=mirror,
                insecure_one_provider=insecure_one_provider,
                timeout=timeout,
                lost_after=lost_after,
            )
        )

    @staticmethod
    def open(
        path: PathLike,
        *,
        passphrase: str,
        client: DaskClient = None,
        timeout: float = DEFAULT_TIMEOUT,
        lost_after: float = LOST_AFTER,
        balancer: str | None = None,
    ) -> "ClusterVolume":
        """Open the cluster volume in the folder `path`, as one of any number of balancers.

        `client` is a Dask client, or a scheduler's address. Without one, the folder's balancers
        share a cluster on loopback. `timeout` is how many seconds any call waits out an outage.
        A shard that is on no worker's disk for `lost_after` seconds moves to another worker if it
        was closed. If not, that is an outage until it is back, or until `give_up_shard`. `balancer`
        is a name: whoever had it before is fenced. Dead balancers of this folder always are.

        Raises VolumeNotFoundError, WrongPassphraseError, or ValueError if Dask is reached off
        loopback without TLS.
        """
        return _on_own_thread(
            AsyncClusterVolume.open(
                path,
                passphrase=passphrase,
                client=client,
                timeout=timeout,
                lost_after=lost_after,
                balancer=balancer,
            )
        )

    @staticmethod
    def restore(
        key_file: PathLike,
        path: PathLike,
        *,
        passphrase: str,
        client: DaskClient = None,
        checkpoint: Literal["newest", "explicit"] = "newest",
        timeout: float = DEFAULT_TIMEOUT,
        lost_after: float = LOST_AFTER,
    ) -> "ClusterVolume":
        """Bring a volume back into the new folder `path`, from its recovery file. Returns it open.

        Every shard that is on no worker's disk is given up at once, as by `give_up_shard`. With
        `checkpoint="explicit"`, all go back to the last one that `checkpoint()` took.
        `status().losses` says what was undone. If it is interrupted, repeat it.
        """
        return _on_own_thread(
            AsyncClusterVolume.restore(
                key_file,
                path,
                passphrase=passphrase,
                client=client,
                checkpoint=checkpoint,
                timeout=timeout,
                lost_after=lost_after,
            )
        )

    @staticmethod
    def give_up_shard(
        path: PathLike,
        shard: int,
        *,
        passphrase: str,
        client: DaskClient = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> Loss | None:
        """Take a shard whose disk is lost back to its last checkpoint, without the later writes.

        Call it only on a person's decision: a worker that is merely paused looks the same. Open
        balancers then go on, and each lists its own undone writes in `status().losses`. Every
        agent must answer. If it is interrupted, repeat it.

        Returns the loss, or None if a worker has the shard, or it was closed and so loses nothing.
        """
        return run_alone(
            AsyncClusterVolume.give_up_shard(
                path, shard, passphrase=passphrase, client=client, timeout=timeout
            )
        )

    @staticmethod
    def export_key(path: PathLike, key_file: PathLike, *, passphrase: str) -> None:
        """Write the volume's recovery file, a copy of its `cluster.json`. The volume may be open.

        An existing file is never overwritten.
        """
        run_alone(AsyncClusterVolume.export_key(path, key_file, passphrase=passphrase))

    @staticmethod
    def destroy(path: PathLike, *, passphrase: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Remove a closed volume from its clouds for good, given its folder or its recovery file.

        Every agent must answer. Shards' folders on other disks are left, and are useless.
        """
        run_alone(AsyncClusterVolume.destroy(path, passphrase=passphrase, timeout=timeout))

    def close(self, *, check: bool = False) -> None:
        """Finish earlier calls, and have every shard take a checkpoint. Closing twice is harmless.

        The shards stay open for as long as any other balancer is. If one fails to take it, or to
        close, it still needs its disk. That is logged as a warning, or with `check` raised.
        """
        if check:
            self._thread.last_work = partial(self._volume.close, check=True)
        atexit.unregister(self._thread.close)
        self._thread.close()

    @property
    def path(self) -> Path:
        """The volume's folder, which holds its manifest."""
        return self._volume.path

    @property
    def size(self) -> int:
        """How many bytes the volume holds: `block_count` times `block_size`."""
        return self._volume.size

    @property
    def block_size(self) -> int:
        """How many bytes each block holds."""
        return self._volume.block_size

    @property
    def block_count(self) -> int:
        """How many blocks there are. Their ids run from 0 to `block_count - 1`."""
        return self._volume.block_count

    def read_block(self, block_id: int) -> bytes:
        """Return one block. A block that was never written reads as zeros."""
        return self._thread.run(self._volume.read_block(block_id))

    def write_block(self, block_id: int, data: Buffer) -> None:
        """Replace one block with `data`, which is bytes-like and exactly `block_size` long."""
        self._thread.run(self._volume.write_block(block_id, data))

    def discard_block(self, block_id: int) -> None:
        """Forget a block, so that it reads as zeros."""
        self._thread.run(self._volume.discard_block(block_id))

    def read_blocks(self, block_ids: Iterable[int]) -> list[bytes]:
        """Return several blocks in the order asked. It is faster than a call for each."""
        return self._thread.run(self._volume.read_blocks(block_ids))

    def write_blocks(self, blocks: Mapping[int, Buffer]) -> None:
        """Replace several blocks, given as {id: data}. It is faster than a call for each.

        It is not atomic: if it is interrupted, each block is either old or new.
        """
        self._thread.run(self._volume.write_blocks(blocks))

    def pread(self, offset: int, length: int) -> bytes:
        """Return `length` bytes from byte `offset`, at one access for each block touched."""
        return self._thread.run(self._volume.pread(offset, length))

    def pwrite(self, offset: int, data: Buffer) -> None:
        """Write `data` at byte `offset`, at one access for each block touched, even in part.

        It is not atomic: if it is interrupted, each block is either old or new.
        """
        self._thread.run(self._volume.pwrite(offset, data))

    def access(self, accesses: Iterable[Access], *, contents: Contents = "blocks") -> list[bytes]:
        """Make any mix of accesses, and return each block as it was before its access.

        A volume holds either raw blocks or files, whichever was written first. A file layer passes
        `contents="files"`. A write of the other kind raises WrongContentsError.
        """
        return self._thread.run(self._volume.access(accesses, contents=contents))

    def stats(self) -> ClusterStats:
        """Return the accesses, the padding and the traffic since this balancer was opened."""
        return self._volume.stats()

    def status(self) -> ClusterStatus:
        """Return the shards' workers, pending work and losses, as reported within about a second.

        Nobody is contacted.
        """
        return self._call(self._volume.status)

    def shard_of(self, block_id: int) -> int:
        """Return the index of the shard that has a block. Keep it as secret as the block's id."""
        return self._volume.shard_of(block_id)

    def load(self, source: LoadSource | None = None, *, progress: Progress | None = None) -> int:
        """Fill a volume that has never been accessed, from block 0 on. Returns the source's length.

        It is as `Volume.load`, and ends with a checkpoint. Each shard keeps a sealed copy of its
        part meanwhile, so once the source has been read through, `load()` alone resumes it.
        """
        return self._thread.run(self._volume.load(source, progress=progress))

    def abandon_load(self) -> bool:
        """Give up an unfinished load, which leaves the volume empty. Returns whether it had one."""
        return self._thread.run(self._volume.abandon_load())

    def load_is_cheaper(self, size: int) -> bool:
        """Return whether `size` bytes can be loaded, for less traffic than writing them."""
        return self._call(lambda: self._volume.load_is_cheaper(size))

    def settle(self) -> None:
        """Run every merge that is due now, instead of when the shards are next idle."""
        self._thread.run(self._volume.settle())

    def checkpoint(self) -> None:
        """Store all shards' states in the clouds, as of one moment. All balancers wait for it.

        This *explicit* checkpoint stays until the next, whatever automatic ones are taken.
        """
        self._thread.run(self._volume.checkpoint())

    def check(self) -> Check:
        """Have the agents hash again all that they store. Later calls wait until it is done.

        Partitions are numbered through the shards, in their order.
        """
        return self._thread.run(self._volume.check())

    def repair(self) -> Repair:
        """Find and mend all damaged levels, mirrors and checkpoints, from the other cloud."""
        return self._thread.run(self._volume.repair())

    def move_shard(self, shard: int, worker: str) -> None:
        """Move a shard to the Dask worker with that address or name. No level is copied.

        Nothing is lost, and the callers of all balancers only wait.
        """
        self._thread.run(self._volume.move_shard(shard, worker))


def _on_own_thread(opening: Opening) -> ClusterVolume:
    thread = LoopThread()
    try:
        return ClusterVolume(thread, thread.run(opening))
    except BaseException:
        thread.close()
        raise
