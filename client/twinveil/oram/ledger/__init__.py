"""A partition's *ledger*: its slot maps, kept so that a read's cost does not grow with their size.

A read needs one slot of each level, and a top level can have hundreds of thousands. So a slot map
is cut into *pages* when its level is planned, and never changed. Read in this order:

- `entries`: how one slot is written down.
- `paged_map`: one level's pages, and how a read finds its slot in two of them.
- `ledger`: the log of reads, with which a map is put together again when a merge needs it whole.
"""
