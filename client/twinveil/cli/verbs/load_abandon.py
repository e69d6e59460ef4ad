"""`twinveil load abandon`"""

from twinveil.cli.settings import Settings


def load_abandon(settings: Settings) -> None:
    """Give up an unfinished load, which leaves the volume empty."""
    abandoned = settings.run(lambda volume: volume.abandon_load())
    settings.report(
        {"abandoned": abandoned},
        "Abandoned the load. The volume is empty." if abandoned else "No load is unfinished.",
    )
