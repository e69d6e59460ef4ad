"""fsspec's transactions. Each gathers its changes in a `Branch`, and makes them in one commit."""

import contextlib
import threading
import weakref
from typing import Any, Protocol, Self

from fsspec.transaction import Transaction  # type: ignore[import-untyped]

from twinveil import VolumeClosedError
from twinveil.files.catalogue.branch import Branch
from twinveil.service import unclosed
from twinveil.service.user import blocking


class WrittenFile(Protocol):
    """What a transaction needs of a file that is written in it. `handles.WriteHandle` is one."""

    path: str
    autocommit: bool

    @property
    def closed(self) -> bool: ...

    @property
    def pending(self) -> bool: ...

    def commit(self) -> None: ...

    def discard(self) -> None: ...


class OpenTransaction:
    """One that has been started. With an `outer` one, it commits into that."""

    def __init__(
        self,
        credentials: blocking.Credentials,
        outer: "OpenTransaction | None",
        peers: "list[OpenTransaction]",
    ) -> None:
        self.thread = threading.current_thread()
        self.failure: BaseException | None = None  # of a file, whose caller may not have noticed
        self._outer, self._peers = outer, peers
        self._lock = threading.RLock()
        self._ending = False
        # Weak, so that a file which is dropped closes at once, as it does outside a transaction.
        self._files: dict[weakref.ref[WrittenFile], threading.Thread] = {}
        self._deferred: list[WrittenFile] = []
        with contextlib.ExitStack() as stack:
            self._opened = stack.enter_context(blocking.using(credentials))
            self.branch: Branch = self._opened.call(Branch, branch_of(outer))
            self._resources = stack.pop_all()
        peers.append(self)

    def adopt(self, file: WrittenFile) -> None:
        with self._lock:
            if self._ending:
                raise ValueError(f"the transaction ended while {file.path} was being opened")
            self._files[weakref.ref(file)] = threading.current_thread()
            if not file.autocommit:
                self._deferred.append(file)

    def complete(self, commit: bool = True) -> None:
        """Commit or roll back. Only the first call counts."""
        with self._lock:
            if self._ending:
                return
            self._ending = True
        files = {file: thread for x, thread in self._files.items() if (file := x()) is not None}
        with contextlib.ExitStack() as stack:
            stack.callback(self._close)
            for file in files:
                stack.callback(file.discard)
            for inner in [x for x in self._peers if x._outer is self]:
                inner.complete(commit)
            if commit:
                self._finish(files)
                self._opened.run(self.branch.commit())

    def _finish(self, files: dict[WrittenFile, threading.Thread]) -> None:
        unclosed.wait_for_collected()
        for file, opener in files.items():
            if not file.closed:
                if opener is not threading.current_thread() and opener.is_alive():
                    raise ValueError(
                        f"another thread may still be writing {file.path}, "
                        "so the transaction was rolled back"
                    )
                for layer in reversed(unclosed.wrappers(file)):  # they keep data back
                    layer.close()
            if file.pending:
                file.commit()
        if self.failure is not None:
            self.failure.add_note("A file was not stored, so its transaction was rolled back.")
            raise self.failure

    def _close(self) -> None:
        self._peers.remove(self)
        self._deferred.clear()
        with contextlib.suppress(VolumeClosedError), self._resources:
            self._opened.run(self._close_branch())

    async def _close_branch(self) -> None:
        self.branch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.complete(commit=kind is None)


def branch_of(transaction: OpenTransaction | None) -> Branch | None:
    if transaction is not None and transaction._opened.inherited:
        raise VolumeClosedError(unclosed.FORKED)
    return transaction.branch if transaction else None


class Transactions(Transaction):  # type: ignore[misc]
    """`fs.transaction`: all the open transactions of one file system instance.

    A thread works in the last one that it started. One that started none joins another thread's,
    as with any fsspec file system, so that a pool of workers can fill a transaction.
    """

    def __init__(self, fs: Any, credentials: blocking.Credentials) -> None:
        super().__init__(fs)
        self._credentials = credentials
        self._open: list[OpenTransaction] = []
        self._entered = threading.local()

    @property
    def any_open(self) -> bool:
        return bool(self._open)

    def current(self, *, changing: bool) -> OpenTransaction | None:
        latest = {transaction.thread: transaction for transaction in self._open.copy()}
        if len(latest) == 1:
            return next(iter(latest.values()))
        own = latest.get(threading.current_thread())
        if latest and own is None and changing:
            raise ValueError(
                "several threads have a transaction open on this file system, and this thread has "
                "none: start one, or use another instance"
            )
        return own

    def start(self) -> OpenTransaction:
        own = [x for x in self._open.copy() if x.thread is threading.current_thread()]
        return OpenTransaction(self._credentials, own[-1] if own else None, self._open)

    def complete(self, commit: bool = True) -> None:
        if (transaction := self.current(changing=True)) is not None:
            transaction.complete(commit)
            return
        with contextlib.ExitStack() as stack:  # files with `autocommit=False` and no transaction
            files = [self.files.popleft() for _ in range(len(self.files))]
            for file in files:
                stack.callback(file.discard)
            for file in files:
                if commit and file.pending:
                    file.commit()

    def __enter__(self) -> Self:
        vars(self._entered).setdefault("stack", []).append(self.start())
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._entered.stack.pop().complete(commit=kind is None)
