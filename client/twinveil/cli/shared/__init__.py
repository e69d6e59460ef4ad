"""What several verbs share.

Each module can be read alone.

    file_verbs    for `put`, `get`, `ls` and the other verbs for files
    byte_ranges   for `read` and `write`
    streams       local files, pipes and `-`
    new_volume    for `restore` and `salvage`: where the copy goes
    losses        for the same two: what could not be brought back
    roster        for the `agents` verbs
"""
