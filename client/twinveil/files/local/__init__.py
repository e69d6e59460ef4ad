"""Copying between a volume and the local disk, whatever kind of disk that is.

Start at `upload` or `download`.

    destinations   where each source goes, by the rules of `cp`
    exclusions     which names are left out
    upload         a put
    sources        lists and reads local files
    rereading      proves that a file did not change while it was read, and finds its holes
    download       a get
    delivery       the local side of a get
    local_names    keeps two sources from being written to one file
    drafts         files that take their name only once they are whole
    folders        reaches folders without following symlinks
"""
