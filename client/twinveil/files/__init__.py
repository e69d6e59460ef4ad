"""Files on a volume. This uses the public API only, and is itself not part of it.

The command line and fsspec are built on it. Three rules make it safe:

1. Blocks that a record names are never written. New data goes to free blocks, and one commit of
   the catalogue then swaps it in. Free space is whatever no record names, so a crash leaks none.
2. A block is free only once no record, no commit of unknown outcome and no reader needs it.
3. Every access goes through a `Transfer`, whose batches depend on the padded total alone.

Start at `transfer`, which decides all that a cloud sees of files.

    transfer     the padded accesses of one put or get
    contents     a file's bytes, to and from blocks
    codec        the masks and tags of a file's blocks
    tagging      gives tags to a file of release 0.1.0
    catalogue/   names, and which blocks are free
    local/       puts and gets of local files and folders
    sync/        makes a folder on one side match one on the other
    streaming    puts and gets of streams and memory
    opened/      files that are changed in place or appended to
    outcome      what a put or a get did
    audit        finds files whose blocks were overwritten
"""
