"""The parts of `twinveil demo`."""
