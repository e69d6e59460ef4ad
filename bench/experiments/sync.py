"""A sync of an unchanged tree beside rsync's, at two sizes."""

import subprocess
import tempfile
from pathlib import Path

from bench.children import child
from bench.context import Bench
from bench.results import Result, Table, Target, Verdict
from bench.workload import PASSPHRASE
from tests.support.processes import running_agents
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
    header = ["files", "first sync, s", "its peak, MiB", "opening, s", "unchanged, s", "rsync, s"]
    rows = [
        [
            f"{x['files']:,}",
            f"{x['first_seconds']:.1f}",
            f"{x['first_peak_bytes'] / _MIB:.0f}",
            *(f"{x[key]:.2f}" for key in ("open_seconds", "seconds", "rsync_seconds")),
            *(f"{x[key] / _MIB:.0f}" for key in ("peak_bytes", "grown_bytes")),
        ]
        for x in points
    ]
    peak = large["peak_bytes"] / _MIB
    return Result(
        {"points": points},
        [Table([*header, "peak, MiB", "growth, MiB"], rows)],
        {
            "time": Verdict(f"{ratio:.2f} x", ratio <= 3),
            "memory": Verdict(f"{peak:.0f} MiB", peak < 300),
            "linear": Verdict(
                f"time {time:.2f} x, memory {memory:.2f} x", max(time, memory) <= 1.5
            ),
        },
    )


async def _measure(bench: Bench, count: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=bench.work) as name, running_agents(Path(name)) as agents:
        folder, tree, mirror = (Path(name, x) for x in ("volume", "tree", "mirror"))
        for number in range(count):
            path = tree / f"folder-{number // _FILES_IN_FOLDER}" / f"file-{number}.txt"
            if not number % _FILES_IN_FOLDER:
                path.parent.mkdir(parents=True)
            path.write_text(f"{number}\n")
        subprocess.run(["cp", "-al", tree, mirror], check=True)
        invites, size = [agent.invite() for agent in agents], (count * 5 // 4) * _BLOCK_BYTES
        creating = AsyncVolume.create(
            folder, size, _BLOCK_BYTES, agents=invites, passphrase=PASSPHRASE
        )
        await (await creating).close()
        request = {"folder": str(folder), "tree": str(tree)}
        with child("bench.lone_sync") as ask:
            first = ask(request | {"turns": 1, "mirror": None})
        with child("bench.lone_sync") as ask:
            again: dict[str, float] = ask(request | {"turns": 5, "mirror": str(mirror)})
    if (again["unchanged"], again["accesses"]) != (count, 0):
        raise RuntimeError("the second sync found something to do")
    return {"files": count, **{f"first_{x}": first[x] for x in ("seconds", "peak_bytes")}, **again}
