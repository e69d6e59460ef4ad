"""What the verbs that find or mend damage share: its table, and their progress bar."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from twinveil.cli.terminal.output import table
from twinveil.cli.terminal.progress import steps

if TYPE_CHECKING:
    from twinveil import AsyncVolume, Damage

T = TypeVar("T")


def with_bar(
    label: str, work: "Callable[[AsyncVolume, Callable[[int, int], None]], Awaitable[T]]"
) -> "Callable[[AsyncVolume], Awaitable[T]]":
    """The bar appears only once the volume is open, and so after any prompt."""

    async def shown(volume: "AsyncVolume") -> T:
        with steps(label) as progress:
            return await work(volume, progress)

    return shown


def damage_table(damage: "Sequence[Damage]") -> str:
    rows: list[Sequence[object]] = [("agent", "partition", "level", "problem", "needed by", "kind")]
    for x in damage:
        place = ("-", "-") if x.kind == "checkpoint" else (x.partition, x.level)
        needed_by = "the volume" if x.in_use else "the checkpoint"
        rows.append((x.agent, *place, x.problem, needed_by, x.kind))
    return table(rows)


def way_out(damage: "Sequence[Damage]") -> str:
    """For damage that no repair can mend."""
    if any(x.in_use and x.kind == "level" for x in damage):
        return "`twinveil salvage NEW_DIR` copies what survives, and lists what does not"
    if any(x.in_use for x in damage):
        return "The levels are intact, but lack mirrors: `twinveil doctor` tries the agents"
    return "Only the last checkpoint needs them: `twinveil checkpoint` replaces it"
