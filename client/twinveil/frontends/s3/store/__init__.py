"""Objects, uploads and users, as entries of the catalogue. Start at `names`, and then `objects`.

names          the names of files that keys become
descriptions   an object's ETag, checksum and metadata
objects        finds, stores and removes objects
listing        a bucket's keys, in order
transfers      bytes to and from the volume, for many requests at once
uploads        multipart uploads and their parts
assembly       joins parts, mostly without moving their data
users          who may call, and their secrets
"""
