"""Carries out one merge, up to the holder's proof that it stores the right level."""

from functools import partial

from twinveil.engine.context import Context
from twinveil.engine.session import Session
from twinveil.links.link import FailedCheckError
from twinveil.oram.crypto.merge import Merge, tiles
from twinveil.oram.pipeline import Build
from twinveil.state.database import Table
from twinveil_protocol.crypto.computing import compute
from twinveil_protocol.crypto.digest import LevelHash
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.arrays import as_buffer, as_rows
from twinveil_protocol.wire.limits import TAIL_BYTES


async def run_merge(context: Context, session: Session, build: Build) -> None:
    state, plan = context.state, build.plan
    partition = state.partitions[plan.partition]
    level_bytes = partition.level(plan.build).size * state.parameters.slot_bytes
    async with context.merging.claim(level_bytes):
        maps = state.maps(plan.partition)
        merge = Merge(plan, partition, maps, context.onions, context.codewords)
        shuffle = _between_clouds if state.parameters.clouds == 2 else _at_the_client
        claimed, expected = await shuffle(context, session, build, merge, level_bytes)
    if claimed != expected:
        state.try_again(build.serial, plan)
        raise context.failed_checks.note(FailedCheckError("a merged level does not verify"))
    state.verified(plan, expected)
    build.verified = True
    context.pipeline.advance()
    await state.journal.durable()


def _expect(op: int, merge: Merge, source: int | None) -> m.Expect:
    return m.Expect(
        op=op,
        source=source,
        partition=merge.plan.partition,
        number=merge.plan.number,
        build=merge.plan.build,
        attempt=merge.plan.attempt,
        size=merge.level.size,
    )


async def _between_clouds(
    context: Context, session: Session, build: Build, merge: Merge, level_bytes: int
) -> tuple[bytes | None, bytes]:
    state, plan, links = context.state, build.plan, session.links
    payload = state.journal.get(Table.PAYLOADS, build.serial)
    if payload is None:
        blocks = state.cells(plan.cells)
        codewords = await compute(sum(map(len, blocks)), partial(merge.seal, blocks))
        codewords[:, -TAIL_BYTES:] = await context.tails(codewords)
        payload = await compute(level_bytes, partial(merge.payload, codewords))
        del blocks, codewords
        state.journal.put(Table.PAYLOADS, build.serial, payload)
    await state.journal.durable()

    holder = session.agent(merge.level.holder, plan.partition)
    shuffler = session.agent(1 - merge.level.holder, plan.partition)
    order = m.Shuffle(
        op=links.op(),
        to=holder,
        partition=plan.partition,
        number=plan.number,
        sources=plan.sources,
        peel=plan.peel,
        uploads=len(plan.cells),
        size=merge.level.size,
        permutation_key=plan.permutation_key,
        fresh=context.is_suspect(build.serial),
        digests=_source_digests(merge) if links[shuffler].welcome.revision >= 2 else None,
    )
    held = links[holder].ask(_expect(order.op, merge, shuffler), m.Digest)
    shuffled = links[shuffler].ask(order, m.Done, payload)
    context.bytes_between_clouds += level_bytes
    # The clouds move a level far faster than the client's link would.
    with context.transfer(len(payload) + level_bytes // 50):
        del payload  # the link holds it for as long as it needs to
        expected = await _expected_digest(context, merge)
        await shuffled
        return (await held).digest, expected


def _source_digests(merge: Merge) -> tuple[bytes, ...]:
    """The shuffler gave these itself, as the sources' holder, so they tell it nothing new."""
    return tuple(source.digest for source in merge.sources if source.digest is not None)


async def _expected_digest(context: Context, merge: Merge) -> bytes:
    width, checksums = context.state.parameters.slot_bytes, []
    for tile in tiles(merge.level.size, width):
        async with context.verifying.claim(size_bytes := (tile.stop - tile.start) * width):
            pads = await compute(size_bytes, partial(merge.pads, tile))
            checksums.append(await context.checksums[merge.level.holder](pads))
            del pads
    return merge.digest(context.state.meta.keys.volume, checksums)


async def _at_the_client(
    context: Context, session: Session, build: Build, merge: Merge, level_bytes: int
) -> tuple[bytes | None, bytes]:
    """The plan fixes nonces and permutation, and the sources outlive it: a retry is byte-exact."""
    state, plan, links = context.state, build.plan, session.links
    link, width = session.link(0, plan.partition), state.parameters.slot_bytes
    downloads = []
    for source, (_, keep) in zip(merge.sources, plan.sources, strict=True):
        order = m.Fetch(
            op=links.op(),
            partition=plan.partition,
            number=plan.number,
            build=source.build,
            keep=keep,
            fresh=context.is_suspect(build.serial),
        )
        downloads.append(link.download(order, source.cap * width))
    with context.transfer(level_bytes):
        kept = await together(*downloads)
        level = None
        if [len(data) for data in kept] == [source.cap * width for source in merge.sources]:
            blocks = state.cells(plan.cells)
            sources = [as_rows(data, width) for data in kept]
            level = await compute(level_bytes, partial(merge.reshuffle, sources, blocks))
        if level is None:
            failure = FailedCheckError("a level to be merged does not verify")
            raise context.failed_checks.note(failure)
        held = link.ask(_expect(links.op(), merge, None), m.Digest, as_buffer(level))
        expected = LevelHash(state.meta.keys.volume, plan.partition, plan.build)
        await compute(level_bytes, partial(expected.add_slots, level, None))
        return (await held).digest, expected.finish()
