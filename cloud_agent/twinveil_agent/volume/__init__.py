"""The agent's part in the protocol, for one volume.

Start with `hosted`, which starts a session if `history` finds that the client's state is not stale.
`session` takes the client's orders, in the loop of `connection`, and passes them to `reads`,
`merges`, `copies` and `checkpointing`. Those find their keys and limits in `session_context`, reach
the store through `levels` and `checkpoints`, and reach other agents through `peers`.
"""
