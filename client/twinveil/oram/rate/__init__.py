"""A constant rate, at which the clouds cannot tell use from idleness.

The ten rules hide *which* blocks are used, and leave the clouds the arrival times. A constant rate
takes those away too: all that is sent follows from a count of *ticks*, and from the replies.

    pace        how many accesses a tick has, when it goes, and when a piece of a checkpoint does
    catalogue   the public sizes of the records, and how changes to them are kept within those
"""
