"""`twinveil agents remove`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.roster import Agent, report_change


def agents_remove(settings: Settings, agent: Agent) -> None:
    """Hand an agent's partitions to the others of its cloud.

    It may be dead if one of them shares its store, or if the volume has mirrors.
    """
    from twinveil.service.requests import RemoveAgent

    report_change(settings, settings.perform(RemoveAgent(agent)), f"Removed the agent {agent}.")
