"""Copies of a store's objects on a local disk.

Start with `store`, the wrapper that decides when to copy. `entries` keeps the files. A refill is
the download of a whole object, in the background, after a read of it has missed the cache.
"""
