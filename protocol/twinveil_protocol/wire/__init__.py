"""The messages between client and agents, their encoding, and their limits.

Start at `messages`.

    messages   every message
    codec      a message as a frame of bytes
    arrays     slots and offsets in messages
    payload    collects bulk data that arrives in chunks
    limits     sizes that both sides enforce
    channel    what a link must offer, whether real or simulated
    invite     the line that pairs a client with an agent
    address    HOST:PORT
"""
