"""What both sides must compute alike.

Start at `pads`.

    pads          the keystream that is XORed onto slots
    permutation   a shuffle's order
    digest        the level hash
    identity      certificates and their keys
    computing     runs such work in batches, off the event loop
"""
