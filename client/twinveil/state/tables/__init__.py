"""The large parts of the state as rows: partitions, their ledgers, and the position map."""
