"""`twinveil check`"""

import os
from typing import TYPE_CHECKING

from twinveil import IntegrityError
from twinveil.cli.settings import Settings
from twinveil.cli.shared.repairs import damage_table, way_out
from twinveil.cli.terminal.output import table

if TYPE_CHECKING:
    from twinveil.service.requests import Checked, SuspectFile

_STATES = {True: "intact", False: "damaged", None: "not read"}


def check(settings: Settings) -> None:
    """Find rot in all that the agents store, and files that share blocks wrongly."""
    from twinveil.service.requests import CheckLevels

    found = settings.perform(CheckLevels())
    files = found.files
    values = {
        "levels": found.levels,
        "mirrors": found.mirrors,
        "pieces": found.pieces,
        "damage": found.damage,
        "files": [
            {"path": _path(x), "shares_blocks": x.shares_blocks, "intact": x.intact} for x in files
        ],
    }
    text, problems = [_levels(found)], []
    if found.damage:
        problems.append(_way_out_of_rot(found))
    if files:
        rows = [(_path(x), _STATES[x.intact], "yes" if x.shares_blocks else "once") for x in files]
        text.append(table([("file", "state", "shares blocks"), *rows]))
        problems.append(
            f"release 0.1.0 gave blocks of {len(files)} of the files to another file too. "
            "Put each damaged one again from its source, or remove it: an intact one is then "
            "sound. If it still shares blocks, get it and put it again"
        )
    settings.report(values, "\n".join(text))
    if problems:
        raise IntegrityError(". Also, ".join(problems))


def _path(file: "SuspectFile") -> str:
    return os.fsdecode(bytes.fromhex(file.path_hex))


def _levels(found: "Checked") -> str:
    if found.damage:
        return damage_table(found.damage)
    counts = [f"{found.levels} levels"]
    counts += [f"{found.mirrors} mirrors"] if found.mirrors else []
    counts += [f"{found.pieces} pieces of checkpoints"] if found.pieces else []
    return f"Checked {', '.join(counts)}: all are intact."


def _way_out_of_rot(found: "Checked") -> str:
    if found.mirrors or all(x.kind == "checkpoint" for x in found.damage):
        return (
            f"found damage in {len(found.damage)} of the stored objects. "
            "`twinveil repair` mends each from the other cloud's copy"
        )
    return f"found damage in {len(found.damage)} of {found.levels} levels. {way_out(found.damage)}"
