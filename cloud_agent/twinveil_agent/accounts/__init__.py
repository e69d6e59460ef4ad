"""Who the agent is and whom it serves: its identity, invites, clients and their quotas."""
