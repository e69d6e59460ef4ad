"""What the verbs share for cluster volumes.

opening   `--scheduler` and its TLS files, and opening a volume of either kind
losses    how a shard's loss reads
plans     `plan --throughput`
"""
