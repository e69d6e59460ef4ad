"""`twinveil users list`"""

from twinveil.cli.settings import Settings
from twinveil.cli.shared.file_verbs import look_up
from twinveil.cli.terminal.output import table


def users_list(settings: Settings) -> None:
    """List the users of `twinveil serve`, without their secrets."""
    from twinveil.frontends.s3.store import users

    found = look_up(settings, lambda catalogue: users.all_in(catalogue.tree))
    rows = [
        (
            x.name,
            x.access_key_id,
            "on" if x.confirmed else "off",
            "read" if x.read_only else "read, write",
            ", ".join(x.buckets or ["(all)"]),
        )
        for x in found
    ]
    text = table([("NAME", "ACCESS KEY", "STATE", "MAY", "BUCKETS"), *rows])
    if not all(x.confirmed for x in found):
        text += (
            "\nA restore or a salvage turns keys off. Run `twinveil users confirm NAME` for each "
            "that you still trust."
        )
    nobody = "There are no users; `twinveil users add NAME` makes one."
    settings.report({"users": [user.facts() for user in found]}, text if found else nobody)
