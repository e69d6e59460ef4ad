"""Checking arguments, and creating or opening a volume with its agents."""
