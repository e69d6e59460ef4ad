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


def _narrow(values: NDArray[np.integer], most: int) -> NDArray[np.signedinteger]:
    """Slot maps are most of a large volume's memory."""
    return values.astype(np.int16 if most < 2**15 else np.int32)


class SlotMap:
    """For each offset of one level: the slot's name and birth, and whether it is unread."""

    def __init__(self, names: Int32s, births: Int32s, unread: Mask, random: Randomness) -> None:
        self.names = names
        self.births = _narrow(births, int(births.max()))
        self.unread = unread
        # The unread dummies in uniformly random order, so that "the next" is a uniform choice.
        order = random.order(len(names))
        self._dummies = _narrow(order[(unread & (names < 0))[order]], len(names))
        self._dummies_used = 0

    @property
    def live(self) -> Mask:
        """The slots that hold a block's current content. Once read, a block has moved on."""
        return self.unread & (self.names >= 0)

    def read(self, block: int) -> int:
        """Mark and return the offset of `block` if it is here unread, or else of a dummy."""
        (places,) = (self.names == block).nonzero()  # one at most
        own = places.item(0) if len(places) else 0
        found = self.unread.item(own) and len(places) > 0
        offset: int = own if found else self._dummies.item(self._dummies_used)
        self._dummies_used += not found
        self.unread[offset] = False
        return offset

    def keep(self, count: int) -> Mask:
        """Exactly `count` unread slots: every live block, and dummies for the rest."""
        kept = self.live
        dummies = count - int(kept.sum())
        kept[self._dummies[self._dummies_used :][:dummies]] = True
        if kept.sum() != count:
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
    """The secret side of one partition: a slot map for each stored level, by build."""

    by_build: dict[int, SlotMap] = field(default_factory=dict)
    salts: Salts = field(default_factory=Salts)
