"""The event loop that Twinveil runs when it has the choice."""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any, TypeVar

from twinveil_protocol.support import descriptors, interruption

T = TypeVar("T")


def new_loop() -> asyncio.AbstractEventLoop:
    descriptors.reserve_standard()  # libuv aborts the process if it is handed one of them
    loop: asyncio.AbstractEventLoop
    try:
        from twinveil_protocol.support.fast_loop import FastLoop
    except RuntimeError:  # uvloop cannot be imported once the main thread has ended
        loop = asyncio.SelectorEventLoop()
    else:
        loop = FastLoop()
    loop.set_exception_handler(_report)
    return loop


def run_in_loop(work: Coroutine[Any, Any, T]) -> T:
    """In a command, a first signal cancels `work`, and a second one all that it still waits for."""
    with asyncio.Runner(loop_factory=new_loop) as runner:
        loop = runner.get_loop()
        main = loop.create_task(work)

        async def outcome() -> T:
            return await main

        with interruption.answered_by(
            partial(loop.call_soon_threadsafe, main.cancel),
            partial(loop.call_soon_threadsafe, _cancel_all),
        ):
            return runner.run(outcome())


def _cancel_all() -> None:
    for task in asyncio.all_tasks():
        task.cancel()


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """uvloop prints a traceback if TLS has a last record for a socket that has just been closed.

    That is only a lost link, which its owner hears of anyway.
    """
    error = context.get("exception")
    late_record = isinstance(error, RuntimeError) and "the handler is closed" in str(error)
    if not (late_record and context["message"] == "Fatal error on SSL protocol"):
        loop.default_exception_handler(context)
