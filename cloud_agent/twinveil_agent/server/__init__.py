"""The agent as a process: its ports, its logs and metrics, and who may call."""
