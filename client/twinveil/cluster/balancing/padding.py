"""How many requests each shard gets. Both inputs are public, so the result is too."""

import math
from functools import lru_cache

ODDS_BITS = 40

_LEAST_SHARE, _MOST_SHARE_BYTES = 2048, 2**24


@lru_cache(maxsize=4096)
def padded_size(accesses: int, shards: int) -> int:
    """Return f(R, D): how many accesses each of D shards makes for a batch of R.

    It is the least f for which D times P[Binomial(R, 1/D) > f] is at most 2^-40. For four shards,
    f is 20 at R = 20, 59 at R = 100, and 2,336 at R = 8,192.
    """
    if accesses < 0 or shards < 1:
        raise ValueError("a batch has no fewer than 0 accesses, and a volume at least 1 shard")
    if shards == 1:
        return accesses
    # Blocks of different rows fall on a shard independently, and those of one row exclude each
    # other, which only thins the tail (Hoeffding, 1956). The factor D is for "any shard".
    # Of the D^R ways in which they can fall, C(R, k) (D - 1)^(R - k) put k on a given shard.
    allowed = shards ** (accesses - 1) >> ODDS_BITS if accesses else 0
    # The sum starts so far out that all beyond it has odds below 2^-100, and is rounded up.
    mean = accesses // shards + 1
    size = min(accesses, mean + 15 * math.isqrt(mean) + 100)
    ways = math.comb(accesses, size) * (shards - 1) ** (accesses - size)
    tail = ways * (accesses - size + 1)
    while tail <= allowed:
        ways = ways * (size * (shards - 1)) // (accesses - size + 1)
        size, tail = size - 1, tail + ways
    return size


def largest_batch(shards: int, block_bytes: int) -> int:
    """Enough for padding to cost little, unless blocks are so large that memory forbids it."""
    wanted = min(max(8192, _LEAST_SHARE * shards), 2**16)
    return min(wanted, shards * (_MOST_SHARE_BYTES // block_bytes))
