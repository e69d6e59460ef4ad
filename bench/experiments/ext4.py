"""ext4 on the block device, beside section "Applications" of the ObliviStore paper."""

import contextlib
import os
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench.context import Bench
from bench.deployment import deployed
from bench.results import Result, Table
from bench.workload import BLOCK_BYTES, PASSPHRASE
from tests.client.frontends.nbd.mounting import as_file, drivers, e2fs, mounted
from tests.client.frontends.nbd.serving import served, tool
from twinveil_protocol.support.human import format_size

_PAPER_THROUGHPUT = "about 4 MB/s"
_PAPER_METADATA = "2.1 to 3.5 s to create and delete 10,000"


def _measure(uri: str, scratch: Path, file_bytes: int, files: int) -> dict[str, float]:
    seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def timed(name: str) -> Iterator[Path]:
        """Mounting afresh empties the page cache, and unmounting puts every write in the time."""
        with as_file(uri, scratch / "device") as image:
            with mounted(drivers()[0], image, scratch / "tree") as tree:
                started = time.perf_counter()
                yield tree
            tool("sync", image)
            seconds[name] = time.perf_counter() - started

    with as_file(uri, scratch / "device") as image:
        # A discard would empty the volume, and lazy initialisation would write while we measure.
        options = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
        layout = ["-b", BLOCK_BYTES, "-N", 2 * files, "-E", options]
        tool(e2fs("mke2fs"), "-q", "-F", "-t", "ext4", *layout, image)
    data = random.randbytes(file_bytes)
    with timed("write") as tree:
        (tree / "large").write_bytes(data)
    with timed("read") as tree:
        found = (tree / "large").read_bytes()
    if found != data:
        raise RuntimeError("the file came back wrong")
    with timed("create") as tree:
        for number in range(files):
            (tree / str(number)).touch()
    with timed("delete") as tree:
        for number in range(files):
            os.unlink(tree / str(number))
    return seconds


async def run(bench: Bench) -> Result:
    if not drivers():
        return Result({}, [Table(["ext4"], [["Not measured: this machine cannot mount FUSE."]])])
    spec, files = bench.spec(16), bench.pick(10_000, 50)
    file_bytes = spec.size_bytes // 2
    # A volume of its own, because the other experiments check what each block holds.
    async with deployed(bench.work / "ext4", spec) as deployment:
        await deployment.point_at()
        with (
            tempfile.TemporaryDirectory() as scratch,
            served(deployment.folder, PASSPHRASE, "--socket", Path(scratch, "nbd.sock")) as server,
        ):
            seconds = _measure(server.uri, Path(scratch), file_bytes, files)
            server.stop()
    rates = {name: file_bytes / seconds[name] / 1e6 for name in ("write", "read")}
    rows = [
        [f"{name} a file of {format_size(file_bytes)}", f"{rate:.1f} MB/s", _PAPER_THROUGHPUT]
        for name, rate in rates.items()
    ] + [
        [f"{name} {files:,} empty files", f"{seconds[name]:.1f} s", _PAPER_METADATA]
        for name in ("create", "delete")
    ]
    header = [f"ext4 ({drivers()[0]}) on a full volume of {spec}", "Twinveil", "ObliviStore"]
    figures = {"file_bytes": file_bytes, "files": files, "seconds": seconds, "mb_per_second": rates}
    return Result(figures, [Table(header, rows)])
