"""A volume as a Network Block Device. It is a front end, and uses the public API only.

`wire`, `parser`, `handshake` and `export` are the protocol, and have no I/O. `device` turns byte
ranges into accesses, and `connection`, `server` and `listening` join the two to sockets.
The specification is https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md.
"""
