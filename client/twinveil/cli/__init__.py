"""The `twinveil` command. It is a front end, and uses the public API only.

Start with a short verb, such as `verbs/grow.py`, and then `settings`. `--help` imports every verb,
so a verb imports `Volume`, `AsyncVolume` and whatever else needs numpy or aiohttp inside its
function.

    app             assembles the verbs
    verbs/          one file for each subcommand
    shared/         what several verbs share
    demo/           the parts of `twinveil demo`
    settings        which volume is meant, and how to open it
    checkpointing   `--checkpoint-every`
    terminal/       results, progress, errors and the passphrase
    options         the options that every verb has
"""

import logging

from twinveil.cli.app import build
from twinveil.cli.terminal.failures import explain
from twinveil.cli.terminal.output import LibraryWarnings
from twinveil_protocol.commands.program import command

# `verbs/NAME.py` defines the function NAME, with `_` for `-` or a space. Help lists them by task,
# in this order. The first of two words is one of the groups.
TASKS = {
    "Start": ("init", "plan", "demo", "completion"),
    "Files": ("put", "get", "sync", "ls", "cat", "cp", "mv", "rm", "mkdir", "du", "df"),
    "Serve": ("mount", "serve", "users add", "users list", "users confirm", "users remove"),
    "Raw blocks": ("write", "read", "nbd", "load resume", "load abandon"),
    "Protect and recover": (
        *("checkpoint", "key export", "key passwd", "key remember", "key forget"),
        *("attach", "restore", "salvage"),
    ),
    "Look after": (
        *("status", "doctor", "check", "repair", "mirror", "grow", "rebalance"),
        *("agents list", "agents add", "agents remove", "agents set-address", "destroy"),
    ),
    "Clusters": ("cluster init", "cluster status", "cluster give-up"),
}
GROUPS = {
    "users": "Add, list, confirm and remove the users of `serve`.",
    "load": "Resume or abandon a `write --load` or `put --load` that was interrupted.",
    "key": "Export the recovery file; change the passphrase, or keep it in the keyring.",
    "agents": "List, add and remove agents, or record a new address.",
    "cluster": "Create, describe or recover a volume whose shards Dask workers hold.",
}


def main() -> None:
    with command("twinveil", explain):
        logging.getLogger("twinveil").addHandler(LibraryWarnings(logging.WARNING))
        build(TASKS, GROUPS)(prog_name="twinveil")
