"""The parts of `twinveil demo`.

Start at `walkthrough`.

    walkthrough   what the demo does, measures and prints
    tap           records the reads that the clouds are asked for
    sample        the default file
"""
