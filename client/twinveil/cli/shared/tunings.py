"""What `init` and `plan` share: `--mirror`, the named tunings, and which suits a volume."""

from collections.abc import Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import Estimate

_MOST_DISK = 1 / 8  # of the volume's size, for the client's folder

Mirror = Annotated[
    bool | None,
    typer.Option(
        "--mirror/--no-mirror",
        help="Keep every level in both clouds, so that either can be lost. It doubles the storage. "
        "[default: on, for two clouds]",
        show_default=False,
    ),
]


class Preset(StrEnum):
    default = "default"
    frugal = "frugal"
    economy = "economy"


def recommended(estimates: "Mapping[Preset, Estimate]") -> Preset:
    """`economy`, once the disk that it takes is small beside the volume."""
    economy = estimates[Preset.economy]
    return (
        Preset.economy if economy.client_disk_bytes <= _MOST_DISK * economy.size else Preset.default
    )


def advice(size: int, block_size: int, clouds: int) -> str | None:
    """For a user who has not chosen a tuning, if another than the default would suit."""
    from twinveil import estimate_volume

    estimates = {
        x: estimate_volume(size, block_size, clouds=clouds, tuning=x.value) for x in Preset
    }
    if (best := recommended(estimates)) is Preset.default:
        return None
    usual, better = estimates[Preset.default], estimates[best]
    saved = 1 - _egress_bytes(better) / _egress_bytes(usual)
    return (
        f"At this size, `--tuning {best}` is recommended: the clouds send {saved:.0%} less, and "
        f"the folder grows to {format_size(better.client_disk_bytes)} instead of "
        f"{format_size(usual.client_disk_bytes)}. A volume keeps its tuning for good; "
        "`twinveil plan` compares them in dollars."
    )


def _egress_bytes(estimate: "Estimate") -> float:
    return estimate.bytes_received + estimate.bytes_between_clouds
