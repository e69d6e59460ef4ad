"""`twinveil agents list`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.roster import roster_table


def agents_list(settings: Settings) -> None:
    """Show the agents and their shares. None is contacted."""
    status = settings.status()
    settings.report({"agents": status.agents}, roster_table(status))
