"""One open volume, shared by all of one user's processes. docs/guide.md is the manual.

The host is the process that has the volume open: the service, which the first user of files starts,
or a command such as `nbd` that needs the volume for itself. Each guest has one link to it, over the
socket that `twinveil.doorway` finds. A guest may send a request, such as `grow`. Or it may join the
service as a member, and then works on a replica of the catalogue. Start at `user.replica`.

    user/       a guest's end
    host/       the host's end
    commands    for verbs that are the host themselves
    link        calls in both directions over a socket
    proof       how both ends show that they know the passphrase
    map_changes a block map, as its difference from another
    requests    what a command can ask of an open volume
    unclosed    closes the files that a program leaves open
"""
