"""What the two commands share: how they start, end, take signals and show help."""
