"""Channels over real sockets: WebSockets, pinned TLS and proxies."""
