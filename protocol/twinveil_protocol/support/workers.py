"""Threads for blocking work that serve for as long as the process lives.

The pools of `concurrent.futures`, and so `asyncio.to_thread`, refuse work once the main thread has
ended. Other threads and `atexit` handlers run on after that, and may still use a volume.
"""

import asyncio
import contextlib
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_Job = Callable[[], None]


class ServiceThread(threading.Thread):
    """A thread that a volume may be waiting for, and that must therefore never wait for one."""

    def __init__(self, target: Callable[[], object], name: str) -> None:
        super().__init__(target=target, name=name, daemon=True)


class Workers(Executor):
    """Up to `most` threads, started when needed. Jobs start in the order of their submission."""

    def __init__(self, most: int, name: str) -> None:
        self._most = most
        self._name = name
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._threads: list[ServiceThread] = []
        self._idle: list[None] = []  # each job that ends leaves an entry, which a new one takes
        self._lock = threading.Lock()
        self._process = os.getpid()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        self._queue(partial(_carry_out, future, partial(fn, *args, **kwargs)))
        return future

    def start(self, loop: asyncio.AbstractEventLoop, work: Callable[[], T]) -> asyncio.Future[T]:
        """As `loop.run_in_executor`, without the cost of a second future between the threads."""
        future: asyncio.Future[T] = loop.create_future()
        self._queue(partial(_carry_out_for_loop, loop, future, work))
        return future

    def _queue(self, job: _Job) -> None:
        if self._process != os.getpid():  # threads do not survive a fork
            self._start_afresh()
        with self._lock:
            if self._idle:
                self._idle.pop()
            elif len(self._threads) < self._most:
                thread = ServiceThread(partial(_serve, self._jobs, self._idle), self._name)
                thread.start()
                self._threads.append(thread)
            self._jobs.put(job)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """The threads end after the jobs that were submitted. A later job starts new ones."""
        jobs, threads = self._jobs, self._threads
        self._start_afresh()
        for _ in threads:
            jobs.put(None)
        for thread in threads if wait else ():
            thread.join()


def _serve(jobs: "queue.SimpleQueue[_Job | None]", idle: list[None]) -> None:
    while (job := jobs.get()) is not None:
        job()
        del job  # or its data would stay in memory until the next one
        idle.append(None)


def _carry_out(future: Future[T], work: Callable[[], T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)


def _carry_out_for_loop(
    loop: asyncio.AbstractEventLoop, future: asyncio.Future[T], work: Callable[[], T]
) -> None:
    if future.cancelled():
        return
    settle: Callable[[], None]
    try:
        settle = partial(future.set_result, work())
    except StopIteration as error:  # which a future refuses
        settle = partial(future.set_exception, RuntimeError(repr(error)))
    except BaseException as error:
        settle = partial(future.set_exception, error)
    with contextlib.suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(lambda: None if future.done() else settle())


_shared = Workers(32, "twinveil-worker")


async def in_thread(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """As `asyncio.to_thread`. Nothing waits for work whose caller was cancelled: see `finish`."""
    work = partial(function, *args, **kwargs)
    return await asyncio.get_running_loop().run_in_executor(_shared, work)
