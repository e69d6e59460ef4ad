"""A checkpoint as a base and deltas. Start at `draft`.

draft      gathers the next segment
importer   turns the segments of a checkpoint into a state
changes    the log of what the next delta must hold
record     what the client knows of the checkpoints that the clouds keep
"""
