"""Checkpoints and the recovery file, and the ways back: restore, salvage and check."""
