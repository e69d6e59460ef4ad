"""`twinveil agents remove`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.roster import Agent, NewKey, change_roster


def agents_remove(settings: Settings, agent: Agent, key: NewKey = None) -> None:
    """Hand an agent's partitions to the others of its cloud, and write the new recovery file.

    It may be dead if one of them shares its store, or if the volume has mirrors.
    """
    from twinveil.service.requests import RemoveAgent

    headline = f"Removed the agent {agent}."
    change_roster(settings, key, lambda x: (headline, x.perform(RemoveAgent(agent)), {}))
