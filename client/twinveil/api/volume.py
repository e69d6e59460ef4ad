"""The public API for blocking programs: `AsyncVolume`, run on a thread of its own."""

import functools
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from twinveil.api.async_volume import AsyncVolume
from twinveil.api.loop_thread import LoopThread, run_alone
from twinveil.api.reports import Stats, Status

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncVolume, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Volume", P], T]:
    @functools.wraps(method)
    def call(self: "Volume", /, *arguments: P.args, **options: P.kwargs) -> T:
        return self._thread.run(method(self._volume, *arguments, **options))

    return call


def _opening(function: Callable[P, Coroutine[Any, Any, AsyncVolume]]) -> Callable[P, "Volume"]:
    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> "Volume":
        work, thread = function(*arguments, **options), LoopThread()
        try:
            return Volume(thread, thread.run(work))
        except BaseException:
            thread.close()
            raise

    return call


def _standalone(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return run_alone(function(*arguments, **options))

    return call


class Volume:
    """An oblivious block store. Any thread may call it, also from inside a running event loop.

    Calls take effect in the order in which they start, and a write that has returned is durable.
    """

    def __init__(self, thread: LoopThread, volume: AsyncVolume) -> None:
        """Use `create` or `open`."""
        self._thread = thread
        self._volume = volume
        thread.last_work = volume.close

    create = staticmethod(_opening(AsyncVolume.create))
    open = staticmethod(_opening(AsyncVolume.open))
    inspect = staticmethod(_standalone(AsyncVolume.inspect))
    export_key = staticmethod(_standalone(AsyncVolume.export_key))
    change_passphrase = staticmethod(_standalone(AsyncVolume.change_passphrase))
    restore = staticmethod(_standalone(AsyncVolume.restore))
    salvage = staticmethod(_standalone(AsyncVolume.salvage))
    destroy = staticmethod(_standalone(AsyncVolume.destroy))

    read_block = _blocking(AsyncVolume.read_block)
    write_block = _blocking(AsyncVolume.write_block)
    discard_block = _blocking(AsyncVolume.discard_block)
    read_blocks = _blocking(AsyncVolume.read_blocks)
    write_blocks = _blocking(AsyncVolume.write_blocks)
    pread = _blocking(AsyncVolume.pread)
    pwrite = _blocking(AsyncVolume.pwrite)
    access = _blocking(AsyncVolume.access)
    settle = _blocking(AsyncVolume.settle)
    checkpoint = _blocking(AsyncVolume.checkpoint)
    check = _blocking(AsyncVolume.check)
    diagnose = _blocking(AsyncVolume.diagnose)
    grow = _blocking(AsyncVolume.grow)
    add_agent = _blocking(AsyncVolume.add_agent)
    remove_agent = _blocking(AsyncVolume.remove_agent)
    set_agent_address = _blocking(AsyncVolume.set_agent_address)
    rebalance = _blocking(AsyncVolume.rebalance)
    read_records = _blocking(AsyncVolume.read_records)
    write_records = _blocking(AsyncVolume.write_records)

    @property
    def path(self) -> Path:
        return self._volume.path

    @property
    def size(self) -> int:
        return self._volume.size

    @property
    def block_size(self) -> int:
        return self._volume.block_size

    @property
    def block_count(self) -> int:
        return self._volume.block_count

    def stats(self) -> Stats:
        return self._volume.stats()

    def status(self) -> Status:
        async def between_steps() -> Status:
            return self._volume.status()

        return self._thread.run(between_steps())

    def check_records(self, changes: Mapping[bytes, bytes | None], *, spare_bytes: int = 0) -> None:
        """Raise VolumeFullError unless `write_records(changes)` would leave `spare_bytes` free."""

        async def between_steps() -> None:
            self._volume.check_records(changes, spare_bytes=spare_bytes)

        self._thread.run(between_steps())

    def close(self) -> None:
        """Finish planned work if possible, and unlock. A program's exit does the same."""
        self._thread.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
