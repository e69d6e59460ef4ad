"""Keys, and the bytes of slots: sealing blocks, putting pads on, and checking what comes back."""
