"""Copying between a volume and the local disk, whatever kind of disk that is."""
