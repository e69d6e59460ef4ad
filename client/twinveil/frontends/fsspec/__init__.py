"""`twinveil://` for fsspec.

Start at `filesystem`, which hands each call to one of the others.

    filesystem     the class that fsspec knows
    lookups        paths, listings and globs
    names          `mkdir`, `touch` and `rm`
    moves          `cp` and `mv`
    bulk           `put` and `get`
    handles        open files
    updating       files that are opened with `+`
    wrappers       text and compression around a file that is being written
    transactions   several changes in one commit
"""
