"""What only the client knows of a level: which slot is which, and which are still unread.

A slot is known by (name, birth). A name is a block id, or a negative number for a dummy: odd if
the client uploaded it, even if a cloud made it. Birth is the build at which the slot was uploaded,
made or last peeled. Within a partition no (name, birth) ever repeats, so no pad does either.
"""

from bisect import bisect_right
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from twinveil.oram.randomness import Randomness
from twinveil_protocol.wire.arrays import Ints, Mask

Int32s = NDArray[np.int32]

NO_BLOCK = -(2**31)  # matches no name


def uploaded_dummies(serials: Ints) -> Ints:
    """Serials 0, 1, 2 get the names -1, -3, -5."""
    return -1 - 2 * serials


def made_dummies(serials: Ints) -> Ints:
    """Serials 0, 1, 2 get the names -2, -4, -6."""
    return -2 - 2 * serials


def wears_client_pad(names: Ints) -> Mask:
    worn: Mask = (names >= 0) | (names & 1 == 1)
    return worn


@dataclass(frozen=True)
class SlotMap:
    """For each offset of one level: the slot's name and birth, and whether it is unread."""

    names: Int32s
    births: Int32s
    unread: Mask

    @classmethod
    def new(cls, names: Ints, births: Ints) -> "SlotMap":
        return cls(names.astype(np.int32), births.astype(np.int32), np.ones(len(names), np.bool_))

    @property
    def live(self) -> Mask:
        """The slots that hold a block's current content. Once read, a block has moved on."""
        return self.unread & (self.names >= 0)

    def keep(self, count: int, random: Randomness) -> Mask:
        """Exactly `count` unread slots: every live block, and random dummies for the rest."""
        kept, order = self.live, random.order(len(self.names))
        dummies = order[(self.unread ^ kept)[order]]
        kept[dummies[: count - np.count_nonzero(kept)]] = True
        if np.count_nonzero(kept) != count:
            raise RuntimeError("a level has run out of dummies")
        return kept


@dataclass(frozen=True)
class Salts:
    """Each open's salt, with the first of the partition's builds that the open planned.

    A salt is a random number that goes into the tweaks of the slots born while that open lasts.
    With `firsts` (1, 7), births 1 to 6 have the first salt, and later ones the second.
    """

    firsts: tuple[int, ...] = ()
    values: tuple[int, ...] = ()

    def of(self, birth: int) -> int:
        return self.values[bisect_right(self.firsts, birth) - 1]

    def of_each(self, births: Ints | Int32s) -> Ints:
        return np.array(self.values, np.int64)[np.searchsorted(self.firsts, births, "right") - 1]

    def extended(self, build: int, salt: int, oldest_birth: int) -> "Salts":
        """With `salt` from `build` on, and without those that no slot can need any more."""
        if self.values[-1:] == (salt,):
            return self
        first = max(0, bisect_right(self.firsts, oldest_birth) - 1)
        return Salts((*self.firsts[first:], build), (*self.values[first:], salt))


@dataclass
class PartitionMaps:
    """Whole slot maps of some levels of one partition, by build, and the salts of their slots."""

    by_build: dict[int, SlotMap] = field(default_factory=dict)
    salts: Salts = field(default_factory=Salts)
