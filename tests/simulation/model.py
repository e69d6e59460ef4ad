"""What a volume may hold: a dict, in which an unacknowledged write is either old or new."""

from twinveil import Access


class Model:
    def __init__(self, block_bytes):
        self.zeros = bytes(block_bytes)
        self.calls = []  # [accesses, results or None], in the order they were made

    def random_access(self, random, blocks):
        # Half go to three hot blocks, so that accesses to one block are often in flight together.
        block = random.randrange(blocks if random.random() < 0.5 else min(3, blocks))
        kind, size = random.random(), len(self.zeros)
        if kind < 0.45:
            return Access(block, random.randbytes(size))
        if kind < 0.55:
            offset = random.randrange(size)
            return Access(block, random.randbytes(random.randint(1, size - offset)), offset)
        if kind < 0.62:
            return Access(block, discard=True)
        return Access(None) if kind < 0.65 else Access(block)

    async def access(self, engine, accesses, contents="blocks"):
        call = [accesses, None]
        self.calls.append(call)
        call[1] = await engine.access(accesses, contents)
        return call[1]

    def check(self, calls=None):
        """Every answer must be a value that its block could have had. Returns those values now."""
        possible = {}
        for number, (accesses, results) in enumerate(self.calls[:calls]):
            for i, access in enumerate(accesses):
                before = possible.get(access.block_id, {self.zeros})
                if results is not None:
                    assert results[i] in before, f"call {number}: block {access.block_id} is wrong"
                    before = {results[i]}
                after = {self.zeros if access.discard else patched(x, access) for x in before}
                possible[access.block_id] = after if results is not None else before | after
        return possible


def patched(block, access):
    changed = bytearray(block)
    if access.data is not None:
        changed[access.offset : access.offset + len(access.data)] = access.data
    return bytes(changed)
