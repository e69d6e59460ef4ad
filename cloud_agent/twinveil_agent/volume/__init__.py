"""The agent's part in the protocol, for one volume. Start with `hosted`, then `session`."""
