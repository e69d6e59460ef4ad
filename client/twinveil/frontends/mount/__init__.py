"""The volume's files as a folder, through FUSE. See docs/interfaces.md.

The files themselves are `twinveil.files.opened.posix`. Start at `operations`.

    mount_point   checks the folder, and clears the mount of a process that was killed
    session       mounts, serves until it is stopped, unmounts and flushes
    binding       libfuse, whose threads hand each call to the event loop
    operations    what each call does
    hiding        files that are removed while they are open
    name_cache    when the kernel may remember names
    page_cache    when the kernel may keep a file's pages
    status        what `stat` says, and owners
"""
