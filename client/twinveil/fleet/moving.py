"""Moving partitions between the agents of one cloud, while the volume is in use.

Each step switches the placement in one commit. A session starts by deleting the levels that the
state does not name: the new copies before that commit, and the old ones after it. So a crash at any
point leaves exactly one whole copy.
"""

from collections import Counter
from collections.abc import Mapping
from functools import partial

from twinveil.engine.engine import Engine
from twinveil.engine.session import Session
from twinveil.links.link import FailedCheckError
from twinveil.oram.schedule import Level
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m

_PARTITIONS_PER_PAUSE = 4  # callers' accesses run between two pauses


async def move_partitions(engine: Engine, cloud: int, homes: Mapping[int, int]) -> None:
    """`homes` maps partitions to their new agents."""
    meta = engine.state.meta
    placement, stores = meta.placement[cloud], {x.index: x.store for x in meta.members}
    shared = {p: to for p, to in homes.items() if stores[to] == stores[placement[p]]}
    copied = [(p, to) for p, to in homes.items() if p not in shared]

    def switch() -> None:
        for partition, agent in shared.items():
            placement[partition] = agent

    # The levels are in the new agent's store already, and an unfinished plan is simply resent to
    # it. So this needs nothing of the old agent, which may be dead.
    if shared:
        await engine.between_sessions(switch)
    largest_bytes = meta.parameters.largest_level * meta.parameters.slot_bytes
    for start in range(0, len(copied), _PARTITIONS_PER_PAUSE):
        group = dict(copied[start : start + _PARTITIONS_PER_PAUSE])
        async with engine.paused():
            with engine.context.transfer(largest_bytes // 10):
                await engine.in_session(partial(_copy_and_switch, cloud, group, Counter()))


async def _copy_and_switch(
    cloud: int, homes: dict[int, int], attempts: Counter[tuple[int, int]], session: Session
) -> None:
    state, links = session.state, session.links
    await session.touch()  # the last checkpoint's placement is about to be wrong
    old = {p: session.agent(cloud, p) for p, to in homes.items() if session.agent(cloud, p) != to}
    levels = {p: [x for x in state.partitions[p].levels if x.holder == cloud] for p in old}

    async def copy(partition: int, level: Level) -> None:
        source, target, op = old[partition], homes[partition], links.op()
        expect = m.Expect(
            op=op,
            source=source,
            partition=partition,
            number=0,
            build=level.build,
            attempt=attempts[partition, level.build],
            size=level.size,
        )
        held = links[target].ask(expect, m.Digest)
        order = m.Copy(op=op, to=target, partition=partition, build=level.build)
        await links[source].ask(order, m.Done)
        if (await held).digest != level.digest:
            attempts[partition, level.build] += 1
            raise FailedCheckError("a copied level does not verify")

    await together(*(copy(p, level) for p in old for level in levels[p]))
    for partition in old:
        state.meta.placement[cloud][partition] = homes[partition]
    state.save_meta()
    await state.journal.durable()
    for partition, agent in old.items():
        builds = tuple(level.build for level in levels[partition])
        await links[agent].ask(m.Retire(op=links.op(), partition=partition, builds=builds), m.Done)
