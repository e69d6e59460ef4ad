"""A process that only opens a volume and uses it, so that its time and memory are the client's."""

import json
import os
import sys
import time
from statistics import median

from bench.children import resident_bytes
from bench.workload import PASSPHRASE, sustain
from twinveil import AsyncVolume
from twinveil_protocol.support.event_loop import run_in_loop


async def _run(folder: str, accesses: int, rounds: int, agents: list[int]) -> dict[str, object]:
    opens, closes = [], []
    for _ in range(3):
        started = time.perf_counter()
        volume = await AsyncVolume.open(folder, passphrase=PASSPHRASE)
        opens.append(time.perf_counter() - started)
        await volume.read_block(0)
        await volume.settle()
        started = time.perf_counter()
        await volume.close()
        closes.append(time.perf_counter() - started)

    seconds, resident, pids = 0.0, [], [os.getpid(), *agents]
    async with AsyncVolume.open(folder, passphrase=PASSPHRASE) as volume:
        for _ in range(rounds):
            seconds += await sustain(volume, accesses)
            resident.append([resident_bytes(pid) for pid in pids])
    return {
        "per_second": accesses * rounds / seconds,
        "open_seconds": median(opens),
        "close_seconds": median(closes),
        "client_peak_bytes": resident_bytes(os.getpid(), peak=True),
        "agent_peak_bytes": max(resident_bytes(pid, peak=True) for pid in agents),
        "resident_bytes": resident,
    }


if __name__ == "__main__":
    print(json.dumps(run_in_loop(_run(**json.loads(sys.stdin.readline())))), flush=True)
