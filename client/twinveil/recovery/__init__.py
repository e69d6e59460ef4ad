"""Checkpoints and the recovery file, and the ways back from a lost or damaged volume.

Start at `restore`, which uses most of the rest.

    restore      bring a volume back from its recovery file and last checkpoint
    salvage      copy what survives, using the volume's own folder
    destroy      remove a volume from its clouds
    check        verify what the clouds hold
    new_volume   what restore and salvage share
    offers       choose among the checkpoints that the agents offer
    read_out     fetch every partition whole, and write its blocks to another volume
    checkpoint   upload and download a checkpoint
    keyfile/     the recovery file
"""
