"""An identity has one certificate: a second for the same name could shadow it in a trust store."""

import pytest

from tests.fuzz.mutation import fuzz
from tests.simulation.disks import flipped
from twinveil_protocol.crypto.identity import Identity, check_certificate
from twinveil_protocol.wire.channel import ProtocolError

CERTIFICATE = Identity.from_seed(bytes(32)).certificate

pytestmark = pytest.mark.filterwarnings("ignore:Parsed a serial number")


def test_no_changed_certificate_is_an_identity():
    assert not fuzz(check_certificate, [CERTIFICATE], (ProtocolError,), 3000)


def test_every_bit_of_a_certificate_counts():
    for bit in range(8 * len(CERTIFICATE)):
        with pytest.raises(ProtocolError):
            check_certificate(flipped(CERTIFICATE, bit))
