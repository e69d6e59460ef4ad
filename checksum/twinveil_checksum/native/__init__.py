"""C kernels for the checksum and for AES-CTR pads. Not public API: see docs/design.md."""
