"""Oblivious storage across two clouds. The names here are the public API; see docs/api.md."""

from importlib import import_module
from typing import TYPE_CHECKING

from twinveil.errors import (
    AgentRefusedError,
    AgentUnreachableError,
    IntegrityError,
    LoadError,
    LocalStateError,
    NoCheckpointError,
    StaleStateError,
    TwinveilError,
    VolumeClosedError,
    VolumeExistsError,
    VolumeFullError,
    VolumeLockedError,
    VolumeNotFoundError,
    WrongContentsError,
    WrongPassphraseError,
)

if TYPE_CHECKING:
    from twinveil.access import Access
    from twinveil.api.async_volume import AsyncVolume
    from twinveil.api.estimate import Estimate, Prices, estimate_volume
    from twinveil.api.reports import AgentInfo, Stats, Status
    from twinveil.api.volume import Volume
    from twinveil.fleet.balancing import AgentLoad, Rebalance
    from twinveil.fleet.diagnosis import Diagnosis, Finding
    from twinveil.oram.parameters import Tuning
    from twinveil.recovery.check import Check, Damage
    from twinveil.recovery.new_volume import Recovery
    from twinveil.recovery.repair import Repair

# Loaded on first use, so that `twinveil --help` does not wait for numpy and aiohttp.
_HOMES = {
    "Access": "access",
    "AgentInfo": "api.reports",
    "AsyncVolume": "api.async_volume",
    "Check": "recovery.check",
    "Damage": "recovery.check",
    "Estimate": "api.estimate",
    "Prices": "api.estimate",
    "estimate_volume": "api.estimate",
    "Recovery": "recovery.new_volume",
    "Repair": "recovery.repair",
    "AgentLoad": "fleet.balancing",
    "Rebalance": "fleet.balancing",
    "Diagnosis": "fleet.diagnosis",
    "Finding": "fleet.diagnosis",
    "Stats": "api.reports",
    "Status": "api.reports",
    "Tuning": "oram.parameters",
    "Volume": "api.volume",
}

__all__ = [
    "Access",
    "AgentInfo",
    "AgentLoad",
    "AgentRefusedError",
    "AgentUnreachableError",
    "AsyncVolume",
    "Check",
    "Damage",
    "Diagnosis",
    "Estimate",
    "Finding",
    "IntegrityError",
    "LoadError",
    "LocalStateError",
    "NoCheckpointError",
    "Prices",
    "Rebalance",
    "Recovery",
    "Repair",
    "StaleStateError",
    "Stats",
    "Status",
    "Tuning",
    "TwinveilError",
    "Volume",
    "VolumeClosedError",
    "VolumeExistsError",
    "VolumeFullError",
    "VolumeLockedError",
    "VolumeNotFoundError",
    "WrongContentsError",
    "WrongPassphraseError",
    "estimate_volume",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'twinveil' has no attribute {name!r}")
        return getattr(import_module(f"twinveil.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
