"""The public API for blocking programs: `AsyncVolume`, run on a thread of its own.

Each method is written out, so that `help()`, editors and type checkers see its parameters, result
and docstring. tests/client/api/test_documented.py holds them in step with `AsyncVolume`'s.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from twinveil.api.async_volume import AsyncVolume, Opening
from twinveil.api.blocking.loop_thread import LoopThread, run_alone
from twinveil.api.loading import LoadRecords
from twinveil.api.reports import Stats, Status
from twinveil.engine.loading.sources import LoadSource
from twinveil.fleet.balancing import Rebalance
from twinveil.fleet.diagnosis import Diagnosis
from twinveil.links.backoff import DEFAULT_TIMEOUT
from twinveil.oram.parameters import Tuning
from twinveil.oram.plans import Access
from twinveil.recovery.check import Check
from twinveil.recovery.new_volume import Recovery
from twinveil.recovery.read_out import Progress
from twinveil.recovery.repair import Repair
from twinveil.state.folder import PathLike
from twinveil.state.meta import CheckpointMode
from twinveil.state.state import Contents
from twinveil_protocol.wire.arrays import Buffer

T = TypeVar("T")


class Volume:
    """An oblivious block store. Get one from `create` or `open`, best in a `with` statement.

    Any thread may call it, also from inside a running event loop. Calls take effect in the order in
    which they start, and a write that has returned is durable. A program's exit closes it.
    """

    def __init__(self, thread: LoopThread, volume: AsyncVolume) -> None:
        """Use `create` or `open`."""
        self._thread = thread
        self._volume = volume
        thread.last_work = volume.close

    def _call(self, function: Callable[[], T]) -> T:
        """Call a plain function on the volume's thread, where it sees no half-made change."""

        async def work() -> T:
            return function()

        return self._thread.run(work())

    # Opening and closing

    @staticmethod
    def create(
        path: PathLike,
        size: int,
        block_size: int = 4096,
        *,
        agents: str | Sequence[str],
        passphrase: str,
        tuning: Tuning | str = "default",
        mirror: bool | None = None,
        checkpoints: CheckpointMode | None = None,
        insecure_one_provider: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
        rate: float | None = None,
    ) -> "Volume":
        """Create a volume in the new or empty folder `path`, and return it open.

        `size` is in bytes, and a multiple of `block_size`, which may be from 1 KiB to 1 MiB.
        `agents` is an invite for each cloud, or "local" for two agents on this machine, which is
        for trying and testing and hides nothing from the machine's owner. `passphrase` seals the
        folder. `tuning` is "default", "frugal", "economy" or a `Tuning`. `timeout` is how many
        seconds any call waits out an outage.

        With `mirror`, each cloud keeps a copy of the other's levels, so that either can be lost. It
        doubles the storage. By default two clouds get mirrors.

        With `checkpoints="auto"` one is taken every few minutes and at each close. With "manual",
        only `checkpoint` takes one. The default is "auto" with invites.

        `rate` is as for `open`, and is not remembered.

        Two agents that name one provider are a ValueError, since it would see the access pattern.
        `insecure_one_provider` allows them.

        Raises VolumeExistsError if the folder is not empty, and AgentRefusedError if an agent has
        too little quota or disk space. The invites then stay good.
        """
        return _on_own_thread(
            AsyncVolume.create(
                path,
                size,
                block_size,
                agents=agents,
                passphrase=passphrase,
                tuning=tuning,
                mirror=mirror,
                checkpoints=checkpoints,
                insecure_one_provider=insecure_one_provider,
                timeout=timeout,
                rate=rate,
            )
        )

    @staticmethod
    def open(
        path: PathLike,
        *,
        passphrase: str,
        timeout: float = DEFAULT_TIMEOUT,
        connect: bool = True,
        rate: float | None = None,
    ) -> "Volume":
        """Open the volume in the folder `path`, and finish what the last process left unfinished.

        `timeout` is how many seconds any call waits out an outage. With `connect=False`, no agent
        is contacted until a call needs one, so that a volume whose agent has died or moved can be
        opened and mended.

        With `rate`, it makes that many accesses a second until it is closed: those that wait, and
        else dummies. The clouds then learn neither when it is used nor how much.

        Raises VolumeNotFoundError, WrongPassphraseError, or VolumeLockedError if the volume is open
        elsewhere.
        """
        return _on_own_thread(
            AsyncVolume.open(
                path, passphrase=passphrase, timeout=timeout, connect=connect, rate=rate
            )
        )

    @staticmethod
    def attach(
        key_file: PathLike,
        path: PathLike,
        *,
        passphrase: str,
        addresses: Mapping[str, str] | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        rate: float | None = None,
    ) -> "Volume":
        """Take a volume over from its newest checkpoint, given its recovery file. Returns it open.

        No level is copied. `path` is a new or empty folder, or one of this volume, which is brought
        up to date if another has overtaken it. Every other folder of the volume is then out of
        date. `addresses` maps agents that have moved to their new addresses. `rate` is as for
        `open`.

        Raises StaleStateError, and changes nothing, unless the volume was closed at that
        checkpoint: close it where it is open, or use `restore` if that folder is lost.
        """
        return _on_own_thread(
            AsyncVolume.attach(
                key_file,
                path,
                passphrase=passphrase,
                addresses=addresses,
                timeout=timeout,
                rate=rate,
            )
        )

    def close(self, *, check: bool = False) -> None:
        """Finish planned work if possible, and unlock the folder. Closing twice is harmless.

        With automatic checkpoints it takes one first, and has the agents record the volume as
        closed, which `attach` needs. If that fails it logs a warning, or with `check` raises.
        """
        if check:
            self._thread.last_work = partial(self._volume.close, check=True)
        self._thread.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Facts

    @property
    def path(self) -> Path:
        """The volume's folder, which holds the client's state."""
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

    def stats(self) -> Stats:
        """Return the accesses and the traffic since the volume was opened."""
        return self._volume.stats()

    def status(self) -> Status:
        """Return the volume's parameters, agents and pending work. No agent is contacted."""
        return self._call(self._volume.status)

    # Reading and writing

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

    # Loading

    def load(
        self,
        source: LoadSource | None = None,
        *,
        progress: Progress | None = None,
        records: LoadRecords | None = None,
    ) -> int:
        """Fill a volume that has never been accessed, from block 0 on. Returns the source's length.

        It moves far fewer bytes than writing does. `source` is a path, a binary file, or an
        iterable or async iterable of blocks, of which only the last may be short. Unless it is a
        file on a disk, a sealed copy is kept in the volume's folder until the load ends.
        `progress(done, total)` counts partitions, once the source has been read through.

        To resume a load that was interrupted, give the same source again, or none if it was
        copied. Until a load is finished or abandoned, the volume takes no access.

        A file layer passes `records`, which is called at the source's end. What it returns is
        written as by `write_records`, at the moment when the load finishes.

        Raises LoadError if the volume has been accessed, or if the source has changed, and
        VolumeFullError if it does not fit.
        """
        return self._thread.run(self._volume.load(source, progress=progress, records=records))

    def abandon_load(self) -> bool:
        """Give up an unfinished load, which leaves the volume empty. Returns whether it had one."""
        return self._thread.run(self._volume.abandon_load())

    def load_is_cheaper(self, size: int) -> bool:
        """Return whether `size` bytes can be loaded, for less traffic than writing them."""
        return self._call(lambda: self._volume.load_is_cheaper(size))

    # Records, for a file layer

    def read_records(self) -> dict[bytes, bytes]:
        """Return all records: the named values that a file layer keeps in the client's state.

        It costs no access.
        """
        return self._thread.run(self._volume.read_records())

    def check_records(self, changes: Mapping[bytes, bytes | None], *, spare_bytes: int = 0) -> None:
        """Raise VolumeFullError unless `write_records(changes)` would leave `spare_bytes` free."""
        self._call(lambda: self._volume.check_records(changes, spare_bytes=spare_bytes))

    def write_records(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Set records, or delete them with None: durably, and all or nothing.

        It costs no access, and marks the volume as one that holds files. Raises VolumeFullError if
        the records would outgrow their limit. It waits until the agents have the volume as open,
        and at a constant rate for a tick.
        """
        self._thread.run(self._volume.write_records(changes))

    # Upkeep

    def settle(self) -> None:
        """Run every merge that is due now, instead of when the volume is next idle."""
        self._thread.run(self._volume.settle())

    def checkpoint(self) -> None:
        """Store the sealed state in the clouds, for `restore`. Later calls wait for it.

        This *explicit* checkpoint stays until the next, whatever automatic ones are taken. The
        clouds see that it was asked for, also at a constant rate.
        """
        self._thread.run(self._volume.checkpoint())

    def set_checkpoints(self, mode: CheckpointMode) -> None:
        """Switch to "auto" or to "manual" checkpoints. Those that are stored stay for now."""
        self._thread.run(self._volume.set_checkpoints(mode))

    def check(self) -> Check:
        """Have the agents hash again all that they store. Later calls wait until it is done."""
        return self._thread.run(self._volume.check())

    def repair(self, *, progress: Progress | None = None) -> Repair:
        """Find and mend all damaged levels, mirrors and checkpoints, from the other cloud.

        Other calls go on meanwhile. `progress(done, total)` counts partitions. The result lists
        what was mended, and what could not be.
        """
        return self._thread.run(self._volume.repair(progress=progress))

    def set_mirror(self, on: bool, *, progress: Progress | None = None) -> None:
        """Turn mirrors on or off. Other calls go on meanwhile, and repeating it resumes it.

        `progress(done, total)` counts partitions. An explicit checkpoint that is older than the
        mirrors gets none. Raises AgentRefusedError if an agent has too little quota or room.
        """
        self._thread.run(self._volume.set_mirror(on, progress=progress))

    def diagnose(self) -> Diagnosis:
        """Try each link and store. Open with `connect=False` to diagnose a volume that is down."""
        return self._thread.run(self._volume.diagnose())

    def grow(self, size: int) -> None:
        """Raise the size to `size` bytes. No data moves, and the new blocks read as zeros."""
        self._thread.run(self._volume.grow(size))

    def add_agent(
        self,
        invite: str,
        *,
        cloud: int | None = None,
        replaces: str | None = None,
        insecure_one_provider: bool = False,
        progress: Progress | None = None,
    ) -> str:
        """Give the agent behind `invite` its share of a cloud's partitions, and return its name.

        `replaces` names an agent whose partitions the new one gets instead, and which is then
        removed. `cloud` (0 or 1) is needed unless `replaces` or a shared store shows which cloud
        is meant. `insecure_one_provider` is as for `create`.

        The old agent may be dead if the two share a store, or if the volume has mirrors: open the
        volume with `connect=False` then. What it had is rebuilt from the other cloud, while later
        calls wait and `progress(done, total)` counts partitions. Repeating the call resumes that.
        """
        return self._thread.run(
            self._volume.add_agent(
                invite,
                cloud=cloud,
                replaces=replaces,
                insecure_one_provider=insecure_one_provider,
                progress=progress,
            )
        )

    def remove_agent(self, agent: str) -> None:
        """Hand an agent's partitions to the others of its cloud.

        `agent` is a name or an address. It may be dead if one of them shares its store, or if the
        volume has mirrors. If the volume has a checkpoint, this takes a new one.
        """
        self._thread.run(self._volume.remove_agent(agent))

    def set_agent_address(self, agent: str, address: str) -> None:
        """Record that an agent has moved to `address`. `agent` is its name or its old address.

        If the old address is dead, open the volume with `connect=False` first.
        """
        self._thread.run(self._volume.set_agent_address(agent, address))

    def rebalance(self, *, dry_run: bool = False) -> Rebalance:
        """Move as few partitions as it takes to give the busiest agent the least load.

        With `dry_run`, only return what would move. It needs the `placement` extra.
        """
        return self._thread.run(self._volume.rebalance(dry_run=dry_run))

    # A volume that is not open

    @staticmethod
    def inspect(path: PathLike, *, passphrase: str) -> Status:
        """Return the status of a volume that is not open. No agent is contacted."""
        return run_alone(AsyncVolume.inspect(path, passphrase=passphrase))

    @staticmethod
    def export_key(path: PathLike, key_file: PathLike, *, passphrase: str) -> None:
        """Write the recovery file of a volume that is not open, under the same passphrase.

        `attach` and `restore` need only that file. An existing file is never overwritten.
        """
        run_alone(AsyncVolume.export_key(path, key_file, passphrase=passphrase))

    @staticmethod
    def change_passphrase(path: PathLike, *, passphrase: str, new_passphrase: str) -> None:
        """Change the passphrase of a volume that is not open.

        Recovery files that were exported earlier keep the old passphrase.
        """
        run_alone(
            AsyncVolume.change_passphrase(
                path, passphrase=passphrase, new_passphrase=new_passphrase
            )
        )

    @staticmethod
    def restore(
        key_file: PathLike,
        path: PathLike,
        *,
        passphrase: str,
        agents: str | Sequence[str] | None = None,
        insecure_one_provider: bool = False,
        addresses: Mapping[str, str] | None = None,
        checkpoint: Literal["newest", "explicit"] = "newest",
        copy: bool = False,
        dry_run: bool = False,
        skip_unreachable: bool = False,
        progress: Progress | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> Recovery:
        """Bring the last checkpoint back into the new folder `path`, from a recovery file.

        If the volume was closed at that checkpoint, the folder takes it over, and any other folder
        of it is then out of date. Otherwise, or with `copy` or `agents`, it gets a copy, and the
        volume itself is left alone. `dry_run` changes nothing, and only returns which it would be.
        `addresses` maps agents that have moved to their new addresses. `progress(done, total)` is
        called after each partition that is copied.
        `checkpoint="explicit"` goes back to the last one that `checkpoint()` took, even if
        automatic ones have followed it. `insecure_one_provider` is as for `create`.

        Every agent must answer. `skip_unreachable` says that one which does not is lost, and the
        result then warns that the checkpoint may not be the newest.
        """
        return run_alone(
            AsyncVolume.restore(
                key_file,
                path,
                passphrase=passphrase,
                agents=agents,
                insecure_one_provider=insecure_one_provider,
                addresses=addresses,
                checkpoint=checkpoint,
                copy=copy,
                dry_run=dry_run,
                skip_unreachable=skip_unreachable,
                progress=progress,
                timeout=timeout,
            )
        )

    @staticmethod
    def salvage(
        path: PathLike,
        new_path: PathLike,
        *,
        passphrase: str,
        agents: str | Sequence[str] | None = None,
        insecure_one_provider: bool = False,
        skip_unreachable: bool = False,
        progress: Progress | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> Recovery:
        """Copy what survives of a stopped, stale or damaged volume into a new one at `new_path`.

        The other arguments are as for `restore`. The result lists the blocks that were lost.
        """
        return run_alone(
            AsyncVolume.salvage(
                path,
                new_path,
                passphrase=passphrase,
                agents=agents,
                insecure_one_provider=insecure_one_provider,
                skip_unreachable=skip_unreachable,
                progress=progress,
                timeout=timeout,
            )
        )

    @staticmethod
    def destroy(
        path: PathLike,
        *,
        passphrase: str,
        skip_unreachable: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        """Remove a volume from its clouds for good, given its folder or its recovery file.

        Every agent must answer, unless `skip_unreachable` is set.
        """
        run_alone(
            AsyncVolume.destroy(
                path, passphrase=passphrase, skip_unreachable=skip_unreachable, timeout=timeout
            )
        )


def _on_own_thread(opening: Opening) -> Volume:
    thread = LoopThread()
    try:
        return Volume(thread, thread.run(opening))
    except BaseException:
        thread.close()
        raise
