"""Files that are open to be read and changed in place, for fsspec and the mount.

A changed block goes to a free one, and a commit then swaps in the new map. So a small write costs
a few accesses, and a crash leaves each file as of its last commit. Start at `working_copy`.

    working_copy   one file's bytes, with the changes that no commit has yet
    write_back     changed blocks, which wait in memory and are sent in the background
    fetching       reads of blocks, their cache, and read-ahead
    updates        fsspec's `+` and append modes: each handle has a working copy of its own
    open_file      a working copy that all the openers of a file share
    posix          names and open files, by the rules of a local file system
"""
