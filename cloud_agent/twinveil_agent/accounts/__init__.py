"""Who the agent is and whom it serves: its identity, invites, clients and their quotas.

Start with `registry`, which keeps the records in the store. `quotas` adds up what a client has, and
`clients` is what an operator's commands do to it.
"""
