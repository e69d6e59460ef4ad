"""Checks that what the clouds are told is uniform, and independent of the secrets behind it.

Each series is tested for each workload, and for all together: biases of opposite sign would cancel
in the whole, and a slight one shows only there.
"""

import random
from collections import Counter, defaultdict

from tests.obliviousness.samples import clumping, drawn, require_uniform, spread, steps
from tests.obliviousness.setups import TUNING

_FEWEST_SAMPLES = 20


def _require(runs, series_of):
    pooled = defaultdict(list)
    for run in runs:
        for what, samples in series_of(run, random.Random(run.name)).items():
            pooled[what] += samples
            if len(samples) >= _FEWEST_SAMPLES:
                require_uniform(f"{what}, for {run.name}", samples)
    assert pooled
    for what, samples in pooled.items():
        assert len(samples) >= _FEWEST_SAMPLES, f"too few samples of {what}"
        require_uniform(what, samples)


def _partition_series(run, jitter):
    count, series, last = TUNING.partitions, defaultdict(list), {}
    for block, partition in run.reads:
        series["partitions"].append(spread(partition, count, jitter))
        series["partitions against block ids"].append(
            spread((partition - block) % count, count, jitter)
        )
        if block in last:
            series["partitions against the block's last"].append(
                spread((partition - last[block]) % count, count, jitter)
            )
        else:
            series["partitions of first accesses"].append(spread(partition, count, jitter))
        last[block] = partition
    series["successive partitions"] = steps(series["partitions"])
    return series


def uniform_partitions(runs):
    for run in runs:
        # Only the planner knows the order across partitions, but the wire must agree with it.
        sent = Counter(partition for partition, _ in run.transcript.reads)
        assert sent == Counter(partition for _, partition in run.reads)
    _require(runs, _partition_series)


def _with_unread(run):
    """Each naming, with the slots that its holder knew to be unread, and the level's slot map."""
    unread = {level: set(range(size)) for level, size in run.transcript.sizes.items()}
    for naming in run.transcript.namings:
        yield naming, sorted(unread[naming.level]), *run.slot_maps[naming.level]
        unread[naming.level] -= set(naming.offsets)


def _offset_series(run, jitter):
    series, by_level = defaultdict(list), defaultdict(list)
    for naming, unread, names, _ in _with_unread(run):
        if naming.kind == "read":
            sample = drawn(naming.offsets, unread, jitter)
            series["offsets"] += sample
            series["real offsets" if names[naming.offsets[0]] >= 0 else "dummy offsets"] += sample
            by_level[naming.level] += sample
    series["offsets across levels"] = steps(series["offsets"])
    series["successive offsets"] = [x for samples in by_level.values() for x in steps(samples)]
    return series


def uniform_offsets(runs):
    _require(runs, _offset_series)


def _subset_series(what, subsets, jitter):
    series = defaultdict(list)
    for chosen, pool, names in subsets:
        for label, part in {
            f"{what} slots": chosen,
            f"{what} blocks": [i for i in chosen if names[i] >= 0],
            f"{what} dummies": [i for i in chosen if names[i] < 0],
            f"slots not {what}": sorted(set(pool) - set(chosen)),
        }.items():
            series[label] += drawn(part, pool, jitter)
    series[f"runs of {what} slots"] = clumping([subset[:2] for subset in subsets], jitter)
    return series


def _keep_series(run, jitter):
    keeps = [
        (x.offsets, pool, names) for x, pool, names, _ in _with_unread(run) if x.kind == "keep"
    ]
    return _subset_series("kept", keeps, jitter)


def uniform_keeps(runs):
    _require(runs, _keep_series)


def _peel_series(run, jitter):
    peels, ties, passed_over = [], [], []
    for naming, _, names, births in _with_unread(run):
        if naming.peeled:
            peels.append((naming.peeled, naming.offsets, names))
            youngest = births[naming.peeled].max()
            tied = [i for i in naming.offsets if births[i] == youngest]
            ties += drawn([i for i in naming.peeled if i in tied], tied, jitter)
            passed_over += drawn([i for i in tied if i not in naming.peeled], tied, jitter)
    ties = {"ties that are peeled": ties, "ties that are passed over": passed_over}
    return ties | _subset_series("peeled", peels, jitter)


def uniform_peels(runs):
    _require(runs, _peel_series)
