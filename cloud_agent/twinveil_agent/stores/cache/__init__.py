"""Copies of a store's objects on a local disk. `store` is the wrapper, and `entries` its files."""
