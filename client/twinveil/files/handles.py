"""The files that `TwinveilFileSystem.open` returns."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator
from typing import Any

from fsspec.spec import AbstractBufferedFile  # type: ignore[import-untyped]

from twinveil import VolumeClosedError
from twinveil.files import mounts
from twinveil.files.catalogue import Catalogue
from twinveil.files.entries import Entry, File, Link, full_mode, kind_of, size_of
from twinveil.files.paths import VolumePath, parse, show
from twinveil.files.space import Hold
from twinveil.files.streaming import IncomingFile, get_nothing, get_span

_collector = threading.local()


def _note_collection(phase: str, _: object) -> None:
    _collector.running = phase == "start"


gc.callbacks.append(_note_collection)


def describe(path: VolumePath, entry: Entry) -> dict[str, Any]:
    """As fsspec's `info`."""
    info: dict[str, Any] = {
        "name": show(path),
        "size": size_of(entry),
        "type": kind_of(entry),
        "mode": full_mode(entry),
        "mtime": entry.mtime_ns / 1e9,
        "islink": isinstance(entry, Link),
    }
    if isinstance(entry, File):
        info["digest"] = entry.content.digest.hex()
    elif isinstance(entry, Link):
        info["destination"] = os.fsdecode(entry.target)
    return info


async def hold_file(catalogue: Catalogue, path: VolumePath, pad_to_bytes: int) -> tuple[File, Hold]:
    try:
        file = catalogue.tree.file(path)
    except OSError:
        await get_nothing(catalogue, pad_to_bytes)
        raise
    return file, catalogue.space.holding(file.content)


class _Handle(AbstractBufferedFile):  # type: ignore[misc]
    def close(self) -> None:
        """The garbage collector may call this on the very thread that closing waits for."""
        if self.closed:
            return
        if getattr(_collector, "running", False):
            with contextlib.suppress(RuntimeError):  # the interpreter is exiting
                threading.Thread(target=self._close, daemon=True).start()
        else:
            self._close()

    def _close(self) -> None:
        super().close()


class ReadHandle(_Handle):
    """It reads the file as it was when opened, even if that is replaced or removed meanwhile."""

    def __init__(
        self, fs: Any, credentials: mounts.Credentials, path: str, pad_to_bytes: int, **options: Any
    ) -> None:
        self._path, self._pad_to_bytes, self._fetched = parse(path), pad_to_bytes, False
        with contextlib.ExitStack() as stack:
            self._mount = mount = stack.enter_context(mounts.using(credentials))
            file, hold = mount.run(hold_file(mount.catalogue, self._path, pad_to_bytes))
            self._file = file
            stack.callback(mount.call, lambda _: hold.release())
            self.details = describe(self._path, file)
            self._resources = contextlib.ExitStack()
            super().__init__(fs, path, "rb", **options | {"size": file.content.size_bytes})
            self._resources = stack.pop_all()

    def _fetch_range(self, start: int, end: int) -> bytes:
        self._fetched = True
        span, mount = range(self.size)[start:end], self._mount
        return mount.run(
            get_span(mount.catalogue, self._path, self._file, span, self._pad_to_bytes)
        )

    def _close(self) -> None:
        with contextlib.suppress(VolumeClosedError), self._resources:
            super()._close()
            if not self._fetched:  # or an empty file would stand out
                self._mount.run(get_nothing(self._mount.catalogue, self._pad_to_bytes))


class WriteHandle(_Handle):
    """The file appears, whole, when it is closed. After any failure, it never does."""

    def __init__(
        self,
        fs: Any,
        credentials: mounts.Credentials,
        path: str,
        pad_to_bytes: int,
        mode: str,
        size_bytes: int | None = None,
        **options: Any,
    ) -> None:
        target, exclusive = parse(path), mode == "xb"
        self._incoming: IncomingFile | None = None
        with contextlib.ExitStack() as stack:
            self._mount = stack.enter_context(mounts.using(credentials))
            self._incoming = self._mount.call(
                lambda x: IncomingFile(x, target, pad_to_bytes, size_bytes, exclusive)
            )
            super().__init__(fs, path, mode, **options)
            self._resources = stack.pop_all()

    def __hash__(self) -> int:
        return id(self)

    @contextlib.contextmanager
    def _or_discarded(self) -> Iterator[IncomingFile]:
        if self._incoming is None:
            raise ValueError(f"{self.path} has already been committed or discarded")
        try:
            yield self._incoming
        except BaseException as error:
            self._let_go(error)
            raise

    def _upload_chunk(self, final: bool = False) -> None:
        with self._or_discarded() as incoming:
            self._mount.run(incoming.write(self.buffer.getvalue()))
            if final:
                self._mount.run(incoming.finish())
        if final and self.autocommit:
            self.commit()

    def commit(self) -> None:
        if not self.forced:  # a transaction has ended with the file still open
            self.autocommit = False
            self.close()
        with self._or_discarded() as incoming:
            self._mount.run(incoming.commit())
        self._let_go()

    def discard(self) -> None:
        self._let_go()

    def _let_go(self, failure: BaseException | None = None) -> None:
        incoming, self._incoming, self.closed = self._incoming, None, True
        if incoming is not None:
            with contextlib.suppress(VolumeClosedError), self._resources:
                self._mount.run(incoming.close(failure))

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        if failure is None:
            self.close()
        else:
            self._let_go(failure)
