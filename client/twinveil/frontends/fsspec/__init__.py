"""`twinveil://` for fsspec. Start with `filesystem`."""
