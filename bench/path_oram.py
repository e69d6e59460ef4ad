"""PyORAM's Path ORAM in GCM mode, with its defaults. It is run in a process of its own.

A line of input says what to time. Setting up is not timed, and takes short cuts: on moto it
would otherwise last half an hour.
"""

import json
import os
import random
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from pyoram.oblivious_storage.tree.path_oram import PathORAM  # type: ignore[import-untyped]
from pyoram.storage.boto3_s3_wrapper import (  # type: ignore[import-untyped]
    Boto3S3Wrapper,
    MockBoto3S3Wrapper,
)

from bench.workload import BLOCK_BYTES, contents

_NAME = "heap"
_CACHED_BUCKETS = 2**4  # covers the three levels that PyORAM reads when it opens


def _set_up(name: str, blocks: int, **storage: Any) -> dict[str, Any]:
    cached = {"cached_levels": min(13, blocks.bit_length() - 2), "concurrency_level": 0}
    with PathORAM.setup(
        name, BLOCK_BYTES, blocks, aes_mode="gcm", initialize=contents, **cached, **storage
    ) as oram:
        return {"stash": oram.stash, "position_map": oram.position_map, "key": oram.key}


def _timed(oram: Any, blocks: list[int]) -> dict[str, float]:
    before, started = oram.bytes_sent + oram.bytes_received, time.perf_counter()
    for i, block in enumerate(blocks):
        if i % 2:
            oram.write_block(block, contents(block))
        elif oram.read_block(block) != contents(block):
            raise RuntimeError(f"block {block} came back wrong")
    seconds, moved = time.perf_counter() - started, oram.bytes_sent + oram.bytes_received - before
    return {"per_second": len(blocks) / seconds, "traffic": moved / len(blocks) / BLOCK_BYTES}


def _on_file(folder: str, blocks: int) -> dict[str, float]:
    """Once it is set up, each further line of input is the length of a lap of `bench.race`."""
    name = os.path.join(folder, _NAME)
    with PathORAM(name, **_set_up(name, blocks, storage_type="file"), storage_type="file") as oram:
        print("{}", flush=True)
        for line in sys.stdin:
            cpu, lap = time.process_time(), _timed(oram, random.choices(range(blocks), k=int(line)))
            seconds, cpu = int(line) / lap["per_second"], time.process_time() - cpu
            print(json.dumps({"seconds": seconds, "cpu": cpu, "peak_bytes": 0}), flush=True)
    return {}


def _on_s3(folder: str, blocks: int, bucket: str, runs: dict[str, int]) -> list[dict[str, float]]:
    """Build the tree in a folder, and upload only the paths that the runs will read.

    `runs` gives the accesses to make through each endpoint.
    """
    local = {"bucket_name": folder, "s3_wrapper": MockBoto3S3Wrapper, "threadpool_size": 0}
    client = _set_up(_NAME, blocks, storage_type="s3", **local)
    chosen = random.sample(range(blocks), sum(runs.values()))
    nodes = set(range(_CACHED_BUCKETS))
    for node in (client["position_map"][block] for block in chosen):
        while node not in nodes:
            nodes.add(node)
            node = (node - 1) // 2
    heap, s3 = Path(folder, _NAME), Boto3S3Wrapper(bucket)
    for file in [*heap.glob("*index*"), *(heap / f"b{node}" for node in nodes)]:
        s3.upload((f"{_NAME}/{file.name}", file.read_bytes()))
    results = []
    for endpoint, accesses in runs.items():
        os.environ["AWS_ENDPOINT_URL"] = endpoint
        with PathORAM(_NAME, **client, storage_type="s3", bucket_name=bucket) as oram:
            results.append(_timed(oram, [chosen.pop() for _ in range(accesses)]))
    return results


if __name__ == "__main__":
    request = json.loads(sys.stdin.readline())
    with tempfile.TemporaryDirectory(dir=request.pop("work")) as scratch:
        answer = (_on_s3 if "bucket" in request else _on_file)(scratch, **request)
    print(json.dumps(answer), flush=True)
