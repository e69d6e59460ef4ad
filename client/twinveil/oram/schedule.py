"""When levels are built and merged, and where they live. Everything here is public.

A partition numbers its merges 1, 2, ..., and merge t builds level t. Levels behave like the digits
of a binary counter: level t lasts for span(t) merges, the lowest set bit of t, and is then a source
of merge t + span(t). Spans stop at 2^m; a level with that span is the top. The holder formula puts
all sources of a merge in one cloud, which shuffles them and hands the result to the other. So the
cloud that knows a level's permutation never sees it read, and the one that does never knows it.

A level's number is called its *build*, and m is the *height*. With m = 2, in partition 0:

    build t     1   2   3   4      5   6   7   8         9
    span        1   2   1   4      1   2   1   4         1
    sources         1       2, 3       5       4, 6, 7
    holder      1   0   0   1      0   1   1   0         1

Levels 4, 6 and 7 all lie in cloud 1, which therefore shuffles them into level 8, for cloud 0.
"""

from dataclasses import dataclass

import numpy as np

from twinveil.oram.parameters import Parameters
from twinveil_protocol.wire.arrays import Ints


@dataclass(frozen=True)
class Schedule:
    first_height: int
    rises: tuple[tuple[int, int], ...] = ()  # from this build on, m is this

    @property
    def height(self) -> int:
        return self.rises[-1][1] if self.rises else self.first_height

    def at(self, build: int, wanted_height: int) -> "Schedule":
        """The schedule from `build` on, for a volume that has grown and wants a greater height.

        The height may rise to h only at a multiple of 2^(h+1), where the old and the new holder
        formulas agree. So from 2 to 3 it rises at build 16, and not at 8.
        """
        allowed = (build & -build).bit_length() - 2
        height = min(wanted_height, allowed)
        if height <= self.height:
            return self
        return Schedule(self.first_height, (*self.rises, (build, height)))

    def span(self, build: int) -> int:
        """For how many merges a new level lasts. `spans` also knows those of earlier heights."""
        return min(build & -build, 1 << self.height)

    def holder(self, partition: int, build: int) -> int:
        """The cloud that stores level t: (ceil(t / 2^m) + popcount(-t mod 2^m) + partition) mod 2.

        The sum changes by one from a level to the merge that consumes it, so the holder flips. For
        m = 2 and partition 0, level 6 gives 2 + popcount(2) = 3, so cloud 1. It is consumed by
        merge 8, which gives 2 + popcount(0) = 2, so cloud 0.
        """
        period = 1 << self.height
        return (-(-build // period) + (-build % period).bit_count() + partition) % 2

    def spans(self, builds: Ints) -> Ints:
        period: int | Ints = 1 << self.first_height
        for since, height in self.rises:
            period = np.where(builds >= since, 1 << height, period)
        spans: Ints = np.minimum(builds & -builds, period)
        return spans


@dataclass
class Level:
    """A level's shape, fixed when it is planned."""

    build: int
    holder: int
    span: int
    top: bool
    cap: int  # the most live blocks that it can hold, and how many slots its merge keeps
    size: int  # in slots
    depth: int  # the most cloud pads that any of its slots can wear
    digest: bytes | None = None  # set once the holder has proved that it stores the level
    mirror: bytes | None = None  # the other cloud's hash of its mirror, once it has stored one


@dataclass
class Partition:
    index: int
    schedule: Schedule
    build: int  # of the latest merge planned
    levels: list[Level]  # open to reads, oldest first
    closing: list[Level]  # sources of merges that are planned but not committed
    number: int = 0  # of the latest plan
    debt: int = 0  # each read adds 1, and each merge takes r off

    @classmethod
    def new(cls, parameters: Parameters, index: int) -> "Partition":
        """Counters start spread over the period, and so the big merges are too."""
        height = parameters.first_height
        return cls(index, Schedule(height), (index << height) // parameters.partitions, [], [])

    @property
    def stored(self) -> list[Level]:
        """Every level that the clouds must keep, counting those that are planned."""
        return self.closing + self.levels

    def level(self, build: int) -> Level:
        return next(level for level in self.stored if level.build == build)

    def next_merge(self, parameters: Parameters) -> tuple[Schedule, list[Level], Level]:
        """The schedule, the sources and the level that the next merge would have."""
        build = self.build + 1
        schedule = self.schedule.at(build, parameters.height)
        sources = [level for level in self.levels if level.build + level.span == build]
        inputs = parameters.tuning.uploads + sum(source.cap for source in sources)
        span = schedule.span(build)
        deepest = schedule.height + parameters.tuning.peel_period + 1
        depth = min(deepest, 1 + max((source.depth for source in sources), default=0))
        two_clouds = parameters.clouds == 2
        level = Level(
            build=build,
            holder=schedule.holder(self.index, build) if two_clouds else 0,
            span=span,
            top=span == 1 << schedule.height,
            cap=min(parameters.capacity, inputs),
            size=parameters.level_size(inputs, span),
            depth=depth if two_clouds else 0,
        )
        return schedule, sources, level

    def advance(self, parameters: Parameters) -> tuple[list[Level], Level]:
        """Take the next merge's step. Merging any earlier would starve the level of dummies."""
        if self.debt < parameters.tuning.reads_per_merge:
            raise RuntimeError("a merge was planned before it was due")
        self.schedule, sources, level = self.next_merge(parameters)
        self.levels = [*(other for other in self.levels if other not in sources), level]
        self.closing += sources
        self.build = level.build
        self.debt -= parameters.tuning.reads_per_merge
        self.number += 1
        return sources, level
