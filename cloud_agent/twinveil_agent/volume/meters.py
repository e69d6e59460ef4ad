"""Totals that an operator may see. None tells one slot, partition or client from another."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Meters:
    sessions: int = 0
    reads: int = 0
    shuffles: int = 0
    levels_stored: int = 0
    stored_bytes: int = 0
    peer_bytes: int = 0
    refusals: Counter[str] = field(default_factory=Counter)
