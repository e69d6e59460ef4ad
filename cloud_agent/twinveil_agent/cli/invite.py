"""`twinveil-agent invite`: print an invite for one more client."""

import secrets
from typing import TYPE_CHECKING, Annotated

import typer

from twinveil_agent.cli import values
from twinveil_agent.cli.shared import ConfigFile, load_config, say, with_registry

if TYPE_CHECKING:
    from twinveil_agent.accounts.registry import Registry


def invite(
    config_file: ConfigFile = None,
    label: Annotated[
        str, typer.Option(metavar="TEXT", help="Who it is for. `clients list` shows this.")
    ] = "",
    quota: Annotated[
        str, typer.Option(metavar="SIZE", help="The most that its volumes' sizes may add up to.")
    ] = "default",
    expires: Annotated[
        str, typer.Option(metavar="DURATION", help="How long it can be used, such as 30m or 2d.")
    ] = "7d",
) -> None:
    """Print an invite, good for one client."""
    from twinveil_agent.stores import StoreError
    from twinveil_agent.stores.probe import probe

    terms = values.label(label), values.quota_bytes(quota), values.duration_seconds(expires)
    config = load_config(config_file)
    address = config.public_address()

    async def make(registry: "Registry") -> str:
        await probe(registry.store)
        try:
            await registry.delete_expired_invites()
        except StoreError as error:
            say(f"Cannot delete expired invites: {error}")
        return (await registry.invite(address, secrets.token_bytes(16), *terms)).encode()

    print(with_registry(config, make))
