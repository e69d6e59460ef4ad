"""The agent that runs in each cloud. Its interface is the `twinveil-agent` command.

An agent is not trusted. It stores levels and carries out the client's orders, and decides nothing
about the ORAM. docs/design.md defines the terms. Each folder imports only those below it:

- `cli`: the command's verbs.
- `server`: the process, its ports, and who may call.
- `accounts`: the agent's identity, and its invites, clients and quotas.
- `volume`: the agent's part in the protocol: sessions, reads and merges.
- `stores`: where objects are kept: a folder, S3 or Azure Blob.

To follow an order from the socket to the store, read `server.agent`, `volume.hosted`,
`volume.session`, and then `volume.reads` or `volume.merges`.
"""
