"""Channels over real sockets.

Start at `websocket`.

    websocket   dialling, and a channel as a WebSocket
    tls         TLS that trusts pinned certificates alone
    proxies     which HTTP proxy to use
    resolver    host name look-ups
"""
