"""Blocks that several contents claim, or one claims twice.

Release 0.1.0 could free a block twice and then give it to two files, of which at most one still
has its bytes there. Such a block is free only when the last of its claims has gone.
"""

import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import accumulate

from twinveil.files.catalogue.entries import Content, Extent


class Overlaps:
    def __init__(self, contents: Iterable[Content]) -> None:
        distinct = {content.mask_key: content for content in contents}
        claims = sorted((*extent, key) for key, x in distinct.items() for extent in x.extents)
        self.keys: set[bytes] = set()  # the mask keys of the contents that overlap
        reach, furthest = 0, b""
        for first, count, key in claims:
            if first < reach:
                self.keys |= {key, furthest}
            if first + count > reach:
                reach, furthest = first + count, key
        # Their extents cut the volume into pieces, each with one number of claims throughout.
        steps = Counter[int]()
        for first, count, key in claims:
            if key in self.keys:
                steps[first] += 1
                steps[first + count] -= 1
        self._cuts = sorted(steps)
        self._claims = list(accumulate(steps[cut] for cut in self._cuts))

    def give_up(self, content: Content) -> Iterator[Extent]:
        """End a content's claims, and give those of its blocks that nothing else claims."""
        if content.mask_key not in self.keys:
            yield from content.extents
            return
        cuts = self._cuts
        for first, count in content.extents:
            start, stop = (bisect.bisect_left(cuts, x) for x in (first, first + count))
            for piece in range(start, stop):
                self._claims[piece] -= 1
                if not self._claims[piece]:
                    yield cuts[piece], cuts[piece + 1] - cuts[piece]
