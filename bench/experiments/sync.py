"""A sync of an unchanged tree beside rsync's, at two sizes."""

import json
import shutil
import subprocess
from pathlib import Path

from bench.children import child
from bench.context import Bench
from bench.results import Result, Table, Target, Verdict
from bench.workload import PASSPHRASE
from twinveil import AsyncVolume

TARGETS = {
    "time": Target("sync of 100,000 unchanged files, after opening, against rsync", "≤ 3 x"),
    "memory": Target("peak memory of that sync", "< 300 MiB"),
    "linear": Target("time and memory per file, 100,000 files against 10,000", "linear: ≤ 1.5 x"),
}

_BLOCK_BYTES = 1024  # the smallest, since the contents play no part and must be stored first
_FILES_IN_FOLDER = 100
_MIB = 2**20


async def run(bench: Bench) -> Result:
    points = [await _measure(bench, count) for count in bench.pick((10_000, 100_000), (20, 200))]
    small, large = points
    ratio, scale = large["seconds"] / large["rsync_seconds"], large["files"] / small["files"]
    time, memory = (large[key] / small[key] / scale for key in ("seconds", "grown_bytes"))
    header = [
        "files",
        "first sync, CPU s",
        "its peak, MiB",
        "opening, s",
        "unchanged, s",
        "rsync, s",
    ]
    rows = [
        [
            f"{x['files']:,}",
            f"{x['first_cpu_seconds']:.1f}",
            f"{x['first_peak_bytes'] / _MIB:.0f}",
            *(f"{x[key]:.2f}" for key in ("open_seconds", "seconds", "rsync_seconds")),
            *(
                f"{x[key] / _MIB:.0f}"
                for key in ("peak_bytes", "grown_bytes", "service_peak_bytes")
            ),
        ]
        for x in points
    ]
    peak, service = (large[key] / _MIB for key in ("peak_bytes", "service_peak_bytes"))
    return Result(
        {"points": points},
        [Table([*header, "peak, MiB", "growth, MiB", "service's peak, MiB"], rows)],
        {
            "time": Verdict(f"{ratio:.2f} x", ratio <= 3),
            "memory": Verdict(
                f"{peak + service:.0f} MiB, of which the service has {service:.0f}",
                peak + service < 300,
            ),
            "linear": Verdict(
                f"time {time:.2f} x, memory {memory:.2f} x", max(time, memory) <= 1.5
            ),
        },
    )


async def _measure(bench: Bench, count: int) -> dict[str, float]:
    """The trees and the volume are made only once for `bench.work`."""
    root = bench.work / f"sync-{count}-files"
    request, ready = {"folder": str(root / "volume"), "tree": str(root / "tree")}, root / "ready"
    if not ready.exists():
        await _prepare(root, count)
        with child("bench.lone_sync") as ask:
            ready.write_text(json.dumps(ask(request | {"turns": 1, "mirror": None})))
    first = json.loads(ready.read_text())
    with child("bench.lone_sync") as ask:
        again: dict[str, float] = ask(request | {"turns": 5, "mirror": str(root / "mirror")})
    if (again["unchanged"], again["accesses"]) != (count, 0):
        raise RuntimeError("the second sync found something to do")
    firsts = {f"first_{key}": first[key] for key in ("cpu_seconds", "peak_bytes")}
    return {"files": count, **firsts, **again}


async def _prepare(root: Path, count: int) -> None:
    shutil.rmtree(root, ignore_errors=True)
    for number in range(count):
        path = root / f"tree/folder-{number // _FILES_IN_FOLDER}/file-{number}.txt"
        if not number % _FILES_IN_FOLDER:
            path.parent.mkdir(parents=True)
        path.write_text(f"{number}\n")
    subprocess.run(["cp", "-al", root / "tree", root / "mirror"], check=True)
    size = count * 5 // 4 * _BLOCK_BYTES
    volume = await AsyncVolume.create(
        root / "volume", size, _BLOCK_BYTES, agents="local", passphrase=PASSPHRASE
    )
    await volume.close()
