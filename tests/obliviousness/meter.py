"""Counts the client's work, moment by moment, at the primitives that do it.

Simulated time stands still while the client computes. Equal work at every moment is what carries
equal simulated times over to real ones.
"""

from collections import Counter, defaultdict

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tests.simulation.loop import PARTY
from tests.simulation.world import CLIENT
from twinveil.oram.crypto import codeword
from twinveil.state import journal
from twinveil_checksum import Checksum
from twinveil_checksum.native.choice import chosen
from twinveil_checksum.native.library import Library
from twinveil_protocol.crypto.pads import NumpyPads


class Meter:
    def __init__(self, world, patch):
        self.work = defaultdict(Counter)  # kind -> time -> amount
        self._loop = world.loop
        chosen()  # the kernels' trial, once in a process, is no work of this run
        self._count(patch, NumpyPads, "pads", lambda _, tweaks, *__, **___: {"pads": len(tweaks)})
        self._count(patch, Library, "add_pads", _native_pad_work)
        self._count(patch, Checksum, "many", lambda _, rows: {"checksums": len(rows)})
        self._count(patch, world.database, "get", lambda _, keys: {"journal reads": len(keys)})
        self._count(patch, world.database, "commit", _commit_work)
        patch.setattr(codeword, "AESGCM", self._cipher("block"))
        patch.setattr(journal, "AESGCM", self._cipher("journal"))

    def _add(self, amounts):
        if (party := PARTY.get()) is not None and party.name == CLIENT:
            for kind, amount in amounts.items():
                self.work[kind][self._loop.time()] += amount

    def _count(self, patch, owner, name, amounts):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            self._add(amounts(*arguments, **options))
            return original(*arguments, **options)

        patch.setattr(owner, name, counted)

    def _cipher(self, use):
        add = self._add

        class Counted:
            def __init__(self, key):
                add({f"{use} keys": 1})
                self._cipher = AESGCM(key)

            def __getattr__(self, name):
                kind = f"{use} {'seal' if name.startswith('encrypt') else 'unseal'}"

                def counted(nonce, data, *rest):
                    add({f"{kind}s": 1, f"{kind} bytes": memoryview(data).nbytes})
                    try:
                        return getattr(self._cipher, name)(nonce, data, *rest)
                    except InvalidTag:
                        add({f"{use} rejections": 1})
                        raise

                return counted

        return Counted


def _native_pad_work(_, kernel, key, tweaks, *rest):
    """tests/checksum/test_native.py shows that the C code does the same work for each tweak."""
    return {"pads": len(tweaks)}


def _commit_work(puts, deletes):
    rows = [value for table in puts.values() for _, value in table]
    return {
        "journal commits": 1,
        "journal rows": len(rows),
        "journal bytes": sum(map(len, rows)),
        "journal deletes": sum(map(len, deletes.values())),
    }
