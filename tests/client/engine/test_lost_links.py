"""Links lost at moments that the seeded simulation seldom finds."""

import asyncio

from tests.simulation.steps import BLOCKS, EVERY, content, fill, filled, simulated
from tests.simulation.watch import check_no_orphans
from twinveil_protocol.wire.channel import LinkError


@simulated
async def test_settling_ends_when_the_last_merge_commits_between_sessions(world):
    engine = await filled(world)
    finish_merge, lost = engine.pipeline._finish_merge, []

    def finish_and_lose_the_link(merge):
        finish_merge(merge)
        if merge.plan.sources and not engine.pipeline.pending and not engine.pipeline.scheduler.due:
            lost.append(merge.serial)
            engine._reconnection.links.tasks.fail(LinkError("lost"))

    engine.pipeline._finish_merge = finish_and_lose_the_link
    for version in range(1, 5):
        await fill(engine, version)
        await asyncio.wait_for(world.settle(), 600)
    assert lost
    engine.pipeline._finish_merge = finish_merge
    assert await engine.access(EVERY) == [content(i, 4) for i in range(BLOCKS)]
    await world.settle()
    check_no_orphans(world)
