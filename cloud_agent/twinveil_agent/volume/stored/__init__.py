"""What an agent keeps of a volume in its store: levels, checkpoints and the history."""
