"""Carries out reads: batches them by route, and opens the answers."""

import struct
from collections import defaultdict, deque
from functools import partial

import numpy as np

from twinveil.engine.context import Context
from twinveil.engine.session import Session
from twinveil.links.link import FailedCheckError
from twinveil.oram.crypto.answers import open_answers
from twinveil.oram.pipeline import Flight
from twinveil.oram.plans import ReadPlan
from twinveil.oram.schedule import Schedule
from twinveil_protocol.crypto.computing import compute
from twinveil_protocol.support.concurrency import Signal
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.arrays import Rows, as_rows
from twinveil_protocol.wire.limits import reads_per_message

_OPENED_AT_ONCE_BYTES = 2**19  # opening takes about eight times this in memory


class Reader:
    def __init__(self, context: Context, session: Session) -> None:
        self._context = context
        self._session = session
        self._unopened: deque[tuple[list[Flight], Rows]] = deque()
        self._arrived = Signal()
        session.links.tasks.spawn(self._open_answers())

    def send(self, flights: list[Flight]) -> None:
        """Between two merges a partition has one route, so its reads stay in order."""
        routes: defaultdict[tuple[int, int, int | None], list[Flight]] = defaultdict(list)
        for flight in flights:
            cloud, shared = flight.plan.route()
            answerer = self._session.agent(cloud, flight.plan.partition)
            sender = self._session.agent(1 - cloud, flight.plan.partition) if shared else None
            routes[cloud, answerer, sender].append(flight)
        most = reads_per_message(self._context.state.parameters.slot_bytes)
        batches = [
            (route, group[start : start + most])
            for route, group in routes.items()
            for start in range(0, len(group), most)
        ]
        # Oldest first, not route by route: every answer waits for all that came before it.
        for route, batch in sorted(batches, key=lambda entry: entry[1][0].serial):
            self._send_batch(*route, batch)

    def _send_batch(
        self, cloud: int, answerer: int, sender: int | None, flights: list[Flight]
    ) -> None:
        links, width = self._session.links, self._context.state.parameters.answer_bytes
        op, fresh = links.op(), self._context.is_suspect(min(f.serial for f in flights))
        if sender is not None:
            for flight in flights:
                self._context.state.planner.renew_mask(flight.plan)
            shares = tuple(_half(flight.plan, 1 - cloud, flight.plan.mask) for flight in flights)
            links[sender].send(m.Reads(op=op, to=answerer, add=None, fresh=fresh, reads=shares))
            self._context.bytes_between_clouds += len(flights) * width
        reads = tuple(_half(flight.plan, cloud, None) for flight in flights)
        order = m.Reads(op=op, to=None, add=sender, fresh=fresh, reads=reads)
        answer = links[answerer].read_slots(order, len(flights) * width)
        answer.add_done_callback(lambda done: self._take(flights, as_rows(done.result(), width)))

    def _take(self, flights: list[Flight], unverified: Rows) -> None:
        self._unopened.append((flights, unverified))
        self._arrived.notify()

    async def _open_answers(self) -> None:
        """Takes what has arrived at once: the busier it is, the larger and cheaper a batch."""
        while True:
            await self._arrived.until(lambda: self._unopened)
            batches, size_bytes = [], 0
            while self._unopened and size_bytes < _OPENED_AT_ONCE_BYTES:
                batches.append(self._unopened.popleft())
                size_bytes += batches[-1][1].nbytes
            flights = [flight for batch, _ in batches for flight in batch]
            unverified = np.concatenate([rows for _, rows in batches])
            by_schedule: defaultdict[Schedule, list[int]] = defaultdict(list)
            for row, flight in enumerate(flights):
                partition = self._context.state.partitions[flight.plan.partition]
                by_schedule[partition.schedule].append(row)
            failure = FailedCheckError("the answer to a read does not verify")
            for schedule, rows in by_schedule.items():
                if not await self._open(schedule, [flights[row] for row in rows], unverified[rows]):
                    self._context.failed_checks.note(failure)
            self._context.pipeline.advance()
            if any(flight.fetched is None for flight in flights):
                raise failure

    async def _open(self, schedule: Schedule, flights: list[Flight], unverified: Rows) -> bool:
        context, plans = self._context, [flight.plan for flight in flights]
        work = partial(open_answers, context.onions, context.codewords, schedule, plans, unverified)
        blocks = await compute(unverified.nbytes, work, urgent=True)
        for flight, block in zip(flights, blocks, strict=True):
            flight.fetched = block
        return None not in blocks


def _half(
    plan: ReadPlan, cloud: int, mask: bytes | None
) -> tuple[int, int, tuple[int, ...], bytes, bytes | None]:
    """What one cloud is told of a read: the offsets in its own levels, and no others."""
    own = [slot for slot in plan.slots if slot.holder == cloud]
    offsets = struct.pack(f"<{len(own)}I", *[slot.offset for slot in own])
    return plan.partition, plan.number, tuple([slot.build for slot in own]), offsets, mask
