"""What a volume tells its user about itself."""

from dataclasses import dataclass
from datetime import UTC, datetime

from twinveil.state.state import Contents, State


@dataclass(frozen=True)
class Stats:
    """Totals since the volume was opened."""

    accesses: int
    bytes_sent: int  # at the client's sockets, TLS included
    bytes_received: int
    bytes_between_clouds: int  # the slots that the client ordered moved, without framing


@dataclass(frozen=True)
class AgentInfo:
    name: str
    cloud: int
    address: str
    partitions: int


@dataclass(frozen=True)
class Status:
    id: str
    size: int
    block_size: int
    clouds: int
    partitions: int
    local: bool
    contents: Contents | None
    agents: tuple[AgentInfo, ...]
    accesses: int  # in the volume's whole life
    stash_blocks: int
    merges_due: int
    unfinished_plans: int
    stored_bytes: int  # in all clouds, not counting what only a checkpoint keeps
    checkpoint_at: datetime | None
    failed_checks: int = 0  # in the volume's whole life, even if a retry then succeeded


def status_of(state: State) -> Status:
    meta, parameters = state.meta, state.parameters
    slots = sum(level.size for partition in state.partitions for level in partition.stored)
    return Status(
        id=meta.keys.volume.hex(),
        size=parameters.size_bytes,
        block_size=parameters.block_bytes,
        clouds=parameters.clouds,
        partitions=parameters.partitions,
        local=meta.local,
        contents=state.contents,
        agents=tuple(
            AgentInfo(x.name, x.cloud, x.address, meta.placement[x.cloud].count(x.index))
            for x in meta.members
        ),
        accesses=state.accesses,
        stash_blocks=len(state.stash.places),
        merges_due=sum(p.debt // parameters.tuning.reads_per_merge for p in state.partitions),
        unfinished_plans=len(state.plans),
        stored_bytes=slots * parameters.slot_bytes,
        checkpoint_at=(
            None if meta.checkpoint_at is None else datetime.fromtimestamp(meta.checkpoint_at, UTC)
        ),
        failed_checks=meta.failed_checks,
    )
