"""`twinveil checkpoint`"""

from twinveil.cli.settings import Settings
from twinveil.cli.terminal.output import moment


def checkpoint(settings: Settings) -> None:
    """Store the sealed state in the clouds, for `restore`."""
    from twinveil.service.requests import TakeCheckpoint

    status = settings.perform(TakeCheckpoint())
    settings.report(
        status,
        f"Stored the checkpoint of {moment(status.checkpoint_at)}. With the file from "
        "`twinveil key export` and its passphrase, `twinveil restore` brings it back.",
    )
