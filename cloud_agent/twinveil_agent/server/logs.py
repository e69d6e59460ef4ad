"""What the agent's log may hold."""

from twinveil_protocol.serving import logs


class JsonFormatter(logs.JsonFormatter):
    own = "twinveil_agent"
    fields = (
        *("agent", "identity", "other_agents", "release", "kernels", "address", "admin_address"),
        *("client", "volume", "count", "reason", "detail"),
    )


def configure(level: str) -> None:
    logs.configure(JsonFormatter(), level)
