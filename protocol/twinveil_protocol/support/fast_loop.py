"""uvloop's event loop, kept away from libuv's own threads."""

import socket
from functools import partial
from typing import Any

import uvloop

from twinveil_protocol.support.workers import Workers, in_thread


class FastLoop(uvloop.Loop):
    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        if isinstance(executor, Workers):
            return executor.start(self, partial(func, *args))
        return super().run_in_executor(executor, func, *args)

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        """Every connection comes here, even one to a numeric address.

        libuv would start threads for it, and join them as the process exits. A forked child has
        no such threads, and crashes in the attempt.
        """
        return await in_thread(socket.getaddrinfo, host, port, **options)
