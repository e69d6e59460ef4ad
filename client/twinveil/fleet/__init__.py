"""The agents of a volume: who they are, which partitions each serves, and whether they work."""
