"""Eight processes through the service, in turns with one that has the volume to itself."""

import asyncio
import contextlib
import json
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path
from subprocess import PIPE

from bench.children import CHECKOUT
from bench.context import Bench
from bench.results import Result, Table, Target, Verdict
from bench.turns import ratio
from twinveil import AsyncVolume
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.streaming import get_span, put_stream
from twinveil_protocol.support.human import format_size

TARGETS = {"sharing": Target("Eight processes together, against one on its own", "≥ 80%")}

_PROCESSES = 8
_SMALL_BYTES = 4096
_REST_SECONDS = 0.7  # after a turn, in which the merges that it left due are run

User = Callable[[int, int], Awaitable[float]]  # writes and reads so many files of a size: seconds


async def run(bench: Bench) -> Result:
    large_bytes, rounds = bench.pick(2**23, 2**17), bench.pick(3, 2)
    # For each kind: how many files in all and of what size, in one process and in eight.
    count = bench.pick(160, 8)
    jobs = {
        "large": ((1, large_bytes), (1, large_bytes // _PROCESSES)),
        "small": ((count, _SMALL_BYTES), (count // _PROCESSES, _SMALL_BYTES)),
    }
    seconds = defaultdict[str, list[float]](list)
    async with contextlib.AsyncExitStack() as stack:
        top = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=bench.work)))
        await (shared := await _create(top / "shared", large_bytes)).close()
        own = await stack.enter_async_context(await _create(top / "own", large_bytes))
        catalogue = await Catalogue.load(own)
        users = [await stack.enter_async_context(_user(shared.path, n)) for n in range(_PROCESSES)]
        for number in range(rounds + 1):  # the first warms both volumes up
            for kind, (whole, part) in jobs.items():
                for way, callers, job in (
                    ("own", [partial(_alone, catalogue)], whole),
                    ("one", users[:1], whole),
                    ("eight", users, part),
                ):
                    taken = max(await asyncio.gather(*(caller(*job) for caller in callers)))
                    seconds[f"{kind} {way}"] += [taken] * bool(number)
                    await asyncio.sleep(bench.pick(_REST_SECONDS, 0))
        waits = await _beside_a_large_file(users[0], users[1], 2 * large_bytes)

    rows, shares = [], {}
    for kind, ((files, size_bytes), _) in jobs.items():
        own_seconds, one, eight = (seconds[f"{kind} {way}"] for way in ("own", "one", "eight"))
        megabytes = 2 * rounds * files * size_bytes / 1e6
        shares[kind] = ratio(own_seconds, eight)
        speeds = [f"{megabytes / sum(x):.2f}" for x in (own_seconds, one, eight)]
        rows.append([f"{files} of {format_size(size_bytes)}", *speeds, str(shares[kind])])
    head = ["files", "on its own, MB/s", "one by the service", "eight", "eight against its own"]
    beside = [[name, f"{statistics.median(x):.2f}", f"{max(x):.2f}"] for name, x in waits.items()]
    measured = ", ".join(f"{kind} files {share.value:.0%}" for kind, share in shares.items())
    return Result(
        {"seconds": dict(seconds), "waits": waits},
        [Table(head, rows), Table(["written and read", "median, s", "longest, s"], beside)],
        {"sharing": Verdict(measured, all(share.value >= 0.8 for share in shares.values()))},
    )


async def _create(folder: Path, large_bytes: int) -> AsyncVolume:
    return await AsyncVolume.create(folder, 8 * large_bytes, agents="local", passphrase="bench")


async def _alone(catalogue: Catalogue, count: int, size_bytes: int) -> float:
    """The work of a user, on a volume that is open in this process."""
    started = time.perf_counter()
    for number in range(count):
        data, path = random.Random(number).randbytes(size_bytes), (b"own", b"%d" % number)
        await put_stream(catalogue, path, partial(_next, [b"", data]), 0, size_bytes)
        if await get_span(catalogue, path, catalogue.tree.file(path), range(size_bytes), 0) != data:
            raise RuntimeError("a file came back wrong")
    async with catalogue.editing() as edit:
        edit.remove((b"own",), recursive=True)
    return time.perf_counter() - started


async def _next(pieces: list[bytes]) -> bytes:
    return pieces.pop()


async def _beside_a_large_file(large: User, small: User, size_bytes: int) -> dict[str, list[float]]:
    idle = [await small(1, _SMALL_BYTES) for _ in range(5)]
    transfer, busy = asyncio.ensure_future(large(1, size_bytes)), list[float]()
    while not (busy and transfer.done()):
        busy.append(await small(1, _SMALL_BYTES))
    return {
        "a small file, alone": idle,
        f"a file of {format_size(size_bytes)}": [await transfer],
        "a small file beside that": busy,
    }


@contextlib.asynccontextmanager
async def _user(folder: Path, number: int) -> AsyncIterator[User]:
    command = sys.executable, "-m", "bench.sharing_user", str(folder), str(number)
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, cwd=CHECKOUT)
    if (stdin := process.stdin) is None or (stdout := process.stdout) is None:
        raise RuntimeError("a user has no pipes")

    async def done() -> None:
        if not await stdout.readline():
            raise RuntimeError("a user failed")

    async def work(count: int, size_bytes: int) -> float:
        started = time.perf_counter()
        stdin.write(json.dumps([count, size_bytes]).encode() + b"\n")
        await done()
        return time.perf_counter() - started

    try:
        await done()
        yield work
    finally:
        stdin.close()
        await process.wait()
