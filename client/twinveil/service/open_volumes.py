"""One open volume for each folder, shared by all file systems and threads of this process."""

import contextlib
import hmac
import os
import threading
import unicodedata
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from twinveil import AsyncVolume, VolumeNotFoundError, WrongPassphraseError
from twinveil.api import exiting
from twinveil.api.loop_thread import LoopThread, refuse_if_exiting
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.service import unclosed

T = TypeVar("T")
_Identity = tuple[int, int]  # of a folder, however its path is spelled


@dataclass(frozen=True)
class Credentials:
    folder: str
    passphrase: str | None = field(repr=False)
    timeout: float


class OpenVolume:
    """The catalogue belongs to this object's own thread: use it only through `run` and `call`."""

    def __init__(self, credentials: Credentials) -> None:
        passphrase = credentials.passphrase or os.environ.get("TWINVEIL_PASSPHRASE")
        if not passphrase:
            raise ValueError("give the storage option `passphrase`, or set TWINVEIL_PASSPHRASE")
        self.users = 0  # calls that are running, and files that are open
        self.unwanted = False  # close it as soon as it has no users
        self._salt = os.urandom(32)
        self._proof = self._prove(passphrase)
        self._thread = LoopThread()
        try:
            self.catalogue = self.run(_load(credentials.folder, passphrase, credentials.timeout))
        except BaseException:
            self._thread.close()
            raise
        self._thread.last_work = self.catalogue.volume.close

    def _prove(self, passphrase: str) -> bytes:
        text = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
        return hmac.digest(self._salt, text, "sha256")

    def check(self, passphrase: str | None) -> None:
        if passphrase is not None and not hmac.compare_digest(self._prove(passphrase), self._proof):
            raise WrongPassphraseError("wrong passphrase")

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return self._thread.run(work)

    def call(self, function: Callable[[Catalogue], T]) -> T:
        async def work() -> T:
            return function(self.catalogue)

        return self.run(work())

    def close(self) -> None:
        self._thread.close()

    @property
    def usable(self) -> bool:
        """Not in a forked child, nor late in the exit: there a lock may be held for ever."""
        return not self._thread.inherited and not exiting.too_late()


async def _load(folder: str, passphrase: str, timeout: float) -> Catalogue:
    volume = await AsyncVolume.open(folder, passphrase=passphrase, timeout=timeout)
    try:
        return await Catalogue.load(volume)
    except BaseException:
        await volume.close()
        raise


@dataclass
class _Guard:
    """One folder's volume, while it is open, and the lock for opening and closing it."""

    # A lock for each volume, since opening one can take as long as an outage.
    lock: threading.Lock = field(default_factory=threading.Lock)
    opened: OpenVolume | None = None

    def close_if_unwanted(self) -> None:
        if self.opened is not None and self.opened.unwanted and not self.opened.users:
            self.close()

    def close(self) -> None:
        opened, self.opened = self.opened, None
        if opened is not None:
            opened.close()


_guards: dict[_Identity, _Guard] = {}


def _guard(folder: str) -> _Guard:
    try:
        status = os.stat(folder)
    except (FileNotFoundError, NotADirectoryError):
        raise VolumeNotFoundError(
            f"there is no volume in {folder}; `twinveil init` makes one"
        ) from None
    return _guards.setdefault((status.st_dev, status.st_ino), _Guard())


def using(credentials: Credentials) -> contextlib.AbstractContextManager[OpenVolume]:
    """The volume stays open afterwards, because opening it is slow."""
    return _Use(credentials)


class _Use:
    """Not a generator, which the collector would end before the file that holds it is closed."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials

    def __enter__(self) -> OpenVolume:
        refuse_if_exiting()
        unclosed.wait_for_collected()
        self._guard = guard = _guard(self._credentials.folder)
        with guard.lock:
            self._opened = guard.opened = guard.opened or OpenVolume(self._credentials)
            self._opened.check(self._credentials.passphrase)
            self._opened.users += 1
        return self._opened

    def __exit__(self, *_: object) -> None:
        if self._opened.usable:
            with self._guard.lock:
                self._opened.users -= 1
                self._guard.close_if_unwanted()


def close_when_unused(folder: str) -> None:
    if exiting.too_late():
        return
    unclosed.wait_for_collected()
    with contextlib.suppress(VolumeNotFoundError), (guard := _guard(folder)).lock:
        if guard.opened is not None:
            guard.opened.unwanted = True
            guard.close_if_unwanted()


os.register_at_fork(after_in_child=_guards.clear)
