"""Histories of concurrent accesses, a check that they are linearizable, and a balancer process.

Every access returns the block as it was, and every write has a value of its own. So a block's
writes must form one chain, which leaves a single order to compare with the clock.
"""

import json
import math
import random
import time
from collections import defaultdict
from itertools import chain, count, permutations
from typing import NamedTuple

from tests.cluster.rig import PASSPHRASE, block
from twinveil import Access
from twinveil.cluster import ClusterVolume


class Operation(NamedTuple):
    block: int
    written: str | None
    start: float
    end: float = math.inf  # if it never returned
    seen: str | None = None


class NotLinearizableError(AssertionError):
    pass


def _chain(writes):
    """Each value's place in the order. A write that never returned has one if it was seen."""
    after = {x.seen: x for x in writes if x.seen is not None}
    if len(after) != sum(x.seen is not None for x in writes):
        raise NotLinearizableError("two writes replaced one value")
    pieces = []
    for first in ("", *(x.written for x in writes if x.seen is None)):
        pieces.append(piece := [first])
        while piece[-1] in after:
            piece.append(after.pop(piece[-1]).written)
    if after:
        raise NotLinearizableError(f"a write replaced what was never there: {after}")
    return pieces


def _check_block(operations):
    by_value = {x.written: x for x in operations if x.written is not None}
    readers = defaultdict(list)
    for operation in operations:
        if operation.written is None and operation.seen is not None:
            readers[operation.seen].append(operation)
    if unknown := readers.keys() - {"", *by_value}:
        raise NotLinearizableError(f"a read saw what was never written: {unknown}")

    def steps(piece):
        for value in piece:
            yield from ([[by_value[value]]] if value else [])
            yield from ([readers[value]] if readers[value] else [])

    first, *others = (list(steps(piece)) for piece in _chain(list(by_value.values())))
    seen = [piece for piece in others if len(piece) > 1]
    if not any(_fits_the_clock(chain(first, *order)) for order in permutations(seen)):
        raise NotLinearizableError(f"block {operations[0].block} went back in time")


def _fits_the_clock(steps):
    latest_start = -math.inf
    for step in steps:
        if min(x.end for x in step) < latest_start:
            return False
        latest_start = max(latest_start, *(x.start for x in step))
    return True


def check_linearizable(operations):
    by_block = defaultdict(list)
    for operation in operations:
        by_block[operation.block].append(operation)
    for each in by_block.values():
        _check_block(each)


def play(volume, name, blocks, note, go_on):
    """Random calls, for as long as `go_on()`. Each is noted as it starts, and as it ends."""
    draw = random.Random(name)
    for call in count():
        if not go_on():
            return
        accesses = [
            (draw.randrange(blocks), draw.choice([None, f"{name} {call} {index}"]))
            for index in range(draw.choice([1, 3, 10, 60]))
        ]
        note([name, call, time.monotonic(), accesses])
        seen = volume.access([Access(x, text and block(text)) for x, text in accesses])
        note([name, call, time.monotonic(), [x.rstrip(b"\0").decode() for x in seen]])


def operations_of(notes):
    calls = defaultdict(list)
    for name, call, moment, what in notes:
        calls[name, call].append((moment, what))
    for (start, accesses), *ended in calls.values():
        end, seen = ended[0] if ended else (math.inf, [None] * len(accesses))
        for (block_id, written), value in zip(accesses, seen, strict=True):
            yield Operation(block_id, written, start, end, value)


def play_until_killed(path, address, log, blocks):
    with (
        ClusterVolume.open(path, client=address, passphrase=PASSPHRASE) as volume,
        log.open("w") as file,
    ):
        play(
            volume,
            log.name,
            blocks,
            lambda x: print(json.dumps(x), file=file, flush=True),
            lambda: True,
        )
