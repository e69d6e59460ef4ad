"""Tracing secrets back to the random source.

A secret that is the source's own bytes, whole, and shares none with another, cannot be a constant,
a function of public values, a repeat, or short of entropy.
"""


class Draws:
    """A random source that remembers all that it gave."""

    def __init__(self, source):
        self.given = bytearray()
        self._source = source

    def __call__(self, count):
        data = self._source(count)
        self.given += data
        return data

    def check(self, secrets):
        """`secrets` maps (kind, least length in bytes) to each use of a secret of that kind."""
        owners = {}
        for (kind, least_bytes), values in secrets.items():
            assert values, f"no {kind} was seen"
            for value in values:
                assert len(value) >= least_bytes, f"a {kind} is too short"
                start = self.given.find(value)
                assert start >= 0, f"a {kind} did not come from the random source"
                for place in range(start, start + len(value)):
                    assert place not in owners, f"a {kind} shares bytes with a {owners[place]}"
                    owners[place] = kind
