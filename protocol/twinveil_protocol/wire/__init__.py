"""The messages between client and agents, their encoding, and their limits."""
