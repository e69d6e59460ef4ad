"""The catalogue: every name in a volume, the blocks of each file, and which blocks are free.

An entry is a file, a folder or a symlink. Its place is its parent folder and its name. A content is
one version of a file's bytes, and copies share it. A hold keeps a content's blocks from being
reused. Start at `entries`, and then `catalogue`.

    catalogue    the whole, and its commits
    entries      entries, contents, and their form as records
    block_map    where a content's blocks are, and their tags
    map_records  block maps as records
    paths        paths in a volume
    tree         look-ups, in memory
    edit         changes that are committed together
    guard        replaces and removes names for a copy
    branch       changes that wait in memory, for a transaction
    size_limit   whether a put's names will fit
    space        holds, and the blocks of files that are being written
    free_list    the runs of free blocks
    suspects     contents whose blocks another file may have overwritten
"""
