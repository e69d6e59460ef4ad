"""How a shard's loss reads."""

from typing import TYPE_CHECKING

from twinveil.cli.terminal.output import moment

if TYPE_CHECKING:
    from twinveil.cluster import Loss


def describe_loss(loss: "Loss") -> str:
    lines = [
        f"Warning: shard {loss.shard} went back to its checkpoint of {moment(loss.checkpoint_at)}. "
        "All later writes to it were undone."
    ]
    if loss.unreadable_blocks:
        lines.append(
            f"{len(loss.unreadable_blocks)} of its blocks were damaged: --json lists them."
        )
    return "\n".join([*lines, *loss.warnings])
