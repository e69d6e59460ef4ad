"""The catalogue: every name in a volume, the blocks of each file, and which blocks are free."""
