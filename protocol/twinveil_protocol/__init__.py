"""What client and agent must agree on. Internal: only the bytes on the wire are kept stable.

Start at `wire/messages.py`.

    wire/        the messages, their encoding and their limits
    crypto/      what both sides must compute alike
    transport/   WebSockets over pinned TLS
    serving/     ports, logs and metrics, for the agent and the S3 gateway
    commands/    how the two commands start, end and show help
    support/     tools that know nothing of the protocol
"""
