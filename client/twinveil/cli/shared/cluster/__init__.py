"""What the verbs share for cluster volumes.

opening   `--scheduler` and its TLS files, and opening a volume of either kind
plans     `plan --throughput`
"""
