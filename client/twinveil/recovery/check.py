"""Finding damage in the stores: the agents hash every level again, so no slot is singled out."""

from dataclasses import dataclass
from typing import Literal

from twinveil.engine.engine import Engine
from twinveil.engine.session import Session
from twinveil.links.link import FailedCheckError
from twinveil.oram.faults.checks import CHECK_RETRIES
from twinveil.state.state import ProvenLevel
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m

_LEVELS_IN_FLIGHT = 8


@dataclass(frozen=True)
class Damage:
    """A stored level that is not as the client left it.

    Attributes:
        agent: The address of the agent that should hold it.
        partition: The partition that it belongs to.
        level: Its number in that partition.
        problem: "missing", or "changed" if its hash is wrong.
        in_use: Whether the volume needs it. If not, only the last checkpoint does.
    """

    agent: str
    partition: int
    level: int
    problem: Literal["missing", "changed"]
    in_use: bool


@dataclass(frozen=True)
class Check:
    """The result of `Volume.check`.

    Attributes:
        levels: How many levels were hashed.
        damage: One entry for each bad level. It is empty if all is well.
    """

    levels: int
    damage: tuple[Damage, ...]


async def check_levels(engine: Engine) -> Check:
    """Call while paused."""
    state = engine.state
    digests: dict[ProvenLevel, bytes | None] = {}  # kept across sessions, so that a retry goes on

    async def rehash(session: Session, levels: list[ProvenLevel]) -> None:
        for level in (level for level in levels if level not in digests):
            partition, build, agent, expected = level
            for retries in range(CHECK_RETRIES + 1):
                order = m.Rehash(op=session.links.op(), partition=partition, build=build)
                if (found := (await session.links[agent].ask(order, m.Digest)).digest) == expected:
                    if retries:
                        failure = FailedCheckError("a level's hash was wrong at first")
                        engine.context.failed_checks.note(failure)
                        await engine.durable()
                    break
            digests[level] = found

    async def check_all(session: Session) -> Check:
        # Listed anew in each session, since agents may have come or gone in between.
        in_use, agents = set(state.proven_levels()), session.links.by_index
        levels = sorted(in_use | {level for level in state.pins() if level[2] in agents})
        shares = (levels[first::_LEVELS_IN_FLIGHT] for first in range(_LEVELS_IN_FLIGHT))
        await together(*(rehash(session, share) for share in shares))
        damage = (
            Damage(
                agent=state.meta.member(level[2]).address,
                partition=level[0],
                level=level[1],
                problem="missing" if digests[level] is None else "changed",
                in_use=level in in_use,
            )
            for level in levels
            if digests[level] != level[3]
        )
        return Check(len(levels), tuple(damage))

    largest_bytes = state.parameters.largest_level * state.parameters.slot_bytes
    with engine.context.transfer(largest_bytes // 10):
        return await engine.in_session(check_all)
