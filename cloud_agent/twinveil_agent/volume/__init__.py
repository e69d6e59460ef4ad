"""The agent's part in the protocol, for one volume.

Start with `hosted`, which starts a session if `history` finds that the client's state is not stale.
`session`, built on the loop in `connection`, takes the client's orders and passes them to `reads`
and `merges`. Those reach the store through `levels` and `checkpoints`, and other agents through
`peers`.
"""
