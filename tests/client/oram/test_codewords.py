import hashlib
import random

import numpy as np
import pytest

from twinveil.oram.crypto.codeword import Codewords
from twinveil.oram.crypto.keys import Keys
from twinveil.oram.crypto.onion import Onions, Slots
from twinveil.oram.parameters import Parameters, Tuning
from twinveil.oram.schedule import Schedule

PARAMETERS = Parameters.choose(64, 1024, 2, Tuning())
KEYS = Keys.with_solvable_tail(b"v" * 16, b"s" * 32, PARAMETERS.slot_bytes)
BLOCK = random.Random(0).randbytes(1024)


@pytest.fixture(scope="module")
def sealed():
    codewords = Codewords(KEYS, PARAMETERS)
    rows = codewords.seal(3, np.array([7, -1]), [BLOCK, BLOCK], bytes(range(32)))
    rows[:, -32:] = codewords.tails(rows)
    return codewords, rows


def test_a_codeword_has_checksum_zero_in_both_clouds(sealed):
    codewords, rows = sealed
    assert rows[0].any()
    assert not rows[1].any()
    assert not any(checksum.many(rows).any() for checksum in codewords.checksums)


def test_a_codeword_opens_only_as_what_it_is(sealed):
    codewords, rows = sealed
    real, dummy = (row[:-32].tobytes() for row in rows)
    assert codewords.open(3, 7, real) == BLOCK
    assert codewords.open(3, -1, dummy) == bytes(1024)
    for partition, name, data in [(3, 8, real), (2, 7, real), (3, -1, real), (3, 7, dummy)]:
        assert codewords.open(partition, name, data) is None


def test_every_byte_is_checked(sealed):
    codewords, rows = sealed
    for name, row in zip((7, -1), rows[:, :-32], strict=True):
        for i in range(len(row)):
            changed = row.copy()
            changed[i] ^= 1
            assert codewords.open(3, name, changed.tobytes()) is None


def slot(build, holder, depth, name, birth):
    return Slots(*(np.array([value]) for value in (0, build, holder, depth, name, birth, 99)))


@pytest.mark.parametrize("name", [5, -1, -2], ids=["block", "uploaded dummy", "made dummy"])
def test_an_onion_is_the_pads_put_on_one_merge_at_a_time(name):
    onions, schedule, birth = Onions(KEYS, 1088), Schedule(2), 5
    worn = onions.client_pads(slot(birth, 0, 0, name, birth)) * np.uint8(name != -2)
    for build in (5, 6, 8, 12, 16):
        holder = schedule.holder(0, build)
        here = slot(build, holder, 9, name, birth)
        onions.cloud_pads[1 - holder].apply(onions.newest_tweaks(here), worn)
        assert (onions.pads(schedule, here) == worn).all()


def test_known_answers(sealed):
    """Stored levels depend on these. If one changes, existing volumes no longer open."""
    pads = Onions(KEYS, 1088).pads(Schedule(2), slot(12, 1, 9, 5, 5))
    assert (
        hashlib.sha256(sealed[1].tobytes()).hexdigest()[:32] == "d41a0b07c60437b2f8117d8090a8c1ed"
    )
    assert hashlib.sha256(pads.tobytes()).hexdigest()[:32] == "dc7efbf72d08971dadf9a5d2b8f3022d"
