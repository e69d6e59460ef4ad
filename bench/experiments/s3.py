"""boto3 through the gateway, in turns with `put` and `get` of the same file on the same volume."""

import asyncio
import filecmp
import random
import time
from collections import defaultdict
from collections.abc import Callable

from bench.context import Bench
from bench.gateway import BUCKET, Gateway, gateway, twinveil
from bench.results import Result, Table, Target, Verdict
from bench.turns import ratio
from twinveil_protocol.support.human import format_size

TARGETS = {"s3": Target("Large objects through the S3 gateway, against put and get", "≥ 70%")}

_PAIRS = {"upload": "put", "download": "get"}


async def run(bench: Bench) -> Result:
    cases = bench.pick({2**12: 17 * 2**20, 2**16: 2**26}, {2**12: 2**18})
    figures, rows, shares = {}, [], []
    for block_size, size_bytes in cases.items():
        seconds = await asyncio.to_thread(_measure, bench, block_size, size_bytes)
        figures[str(block_size)] = {"bytes": size_bytes, "seconds": seconds}
        for ours, verb in _PAIRS.items():
            shares.append(ratio(seconds[verb], seconds[ours]))
            speeds = [size_bytes * len(seconds[x]) / sum(seconds[x]) / 1e6 for x in (ours, verb)]
            sizes = map(format_size, (block_size, size_bytes))
            rows.append([ours, *sizes, *(f"{x:.1f}" for x in speeds), str(shares[-1])])
    least, most = (choose(x.value for x in shares) for choose in (min, max))
    head = ["", "block", "object", "S3, MB/s", "put or get, MB/s", "share"]
    verdict = Verdict(f"{least:.0%} to {most:.0%}", least >= 0.7)
    return Result(figures, [Table(head, rows)], {"s3": verdict})


def _measure(bench: Bench, block_size: int, size_bytes: int) -> dict[str, list[float]]:
    seconds = defaultdict[str, list[float]](list)
    with gateway(bench.work, 4 * size_bytes, block_size, 10) as served:
        (served.folder / "source").write_bytes(random.Random(1).randbytes(size_bytes))
        (served.folder / "empty").touch()
        for number in range(bench.pick(3, 2)):
            for kind, taken in _round(served, bool(number % 2)).items():
                seconds[kind].append(taken)
    return dict(seconds)


def _round(served: Gateway, backwards: bool) -> dict[str, float]:
    """Each way reads what the other wrote. The time that a command needs to start is taken off."""
    folder, s3, seconds = served.folder, served.s3, {}

    def timed(**works: Callable[[], object]) -> None:
        for kind in sorted(works, reverse=backwards):
            started = time.perf_counter()
            works[kind]()
            seconds[kind] = time.perf_counter() - started

    timed(start=lambda: twinveil(folder, "put", "empty", "/empty"))
    timed(
        put=lambda: twinveil(folder, "put", "source", f"/{BUCKET}/by-put"),
        upload=lambda: s3.upload_file(str(folder / "source"), BUCKET, "by-s3"),
    )
    timed(
        get=lambda: twinveil(folder, "get", f"/{BUCKET}/by-s3", "got"),
        download=lambda: s3.download_file(BUCKET, "by-put", str(folder / "downloaded")),
    )
    for copy in (folder / "got", folder / "downloaded"):
        if not filecmp.cmp(folder / "source", copy, shallow=False):
            raise RuntimeError("a file came back wrong")
        copy.unlink()
    s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": "by-put"}, {"Key": "by-s3"}]})
    return seconds | {verb: seconds[verb] - seconds["start"] for verb in _PAIRS.values()}
