"""Loading: filling a volume that has never been accessed, without accesses.

Each block is dealt to a uniformly random partition. Each partition then gets one merge that has no
sources, and builds a top level from a public number of uploads. The few blocks that do not fit go
to the stash. No slot is named, so the clouds learn only the padded number of blocks.

`shape` has the public sizes, `deal` the secret assignment, and `loader` the steps. `record` is what
an unfinished load keeps on the disk.
"""
