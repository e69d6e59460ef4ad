"""Whose accesses go next. Members take turns, and so do the transfers of each.

The volume itself serves accesses in order, so a newcomer waits for all that are under way. Yet the
more of them there are, the less each costs. So the window is whole while all members are busy, half
while one is idle and may come, and a quarter while small transfers do come between others.

All this depends on nothing but who waits with how many, never on a block or on reading or writing.
"""

import asyncio
import contextvars
import math
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Sequence, Sized
from functools import partial

from twinveil import Access, AsyncVolume

_PIECES = 4  # under way at once, at least
_LEAST_WINDOW = 16
_SMALL_SHARE = 32  # of the window: the most that a small transfer has
_NARROW_SECONDS = 3


class _Call:
    def __init__(self, accesses: Sequence[Access]) -> None:
        self.accesses, self.sent, self.answered = accesses, 0, 0
        self.answers = [b""] * len(accesses)
        self.context = contextvars.copy_context()  # for its member's time-out
        self.result: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()


class Turns:
    def __init__(self, volume: AsyncVolume, window: int, members: Sized) -> None:
        self._volume, self._window, self._members = volume, window, members
        self._unanswered: dict[object, Counter[int]] = {}  # calls, by member and transfer
        self._narrow_until = -math.inf
        self._under_way = 0
        self._waiting = OrderedDict[object, OrderedDict[int, deque[_Call]]]()
        self._paused = False

    def access(
        self, member: object, transfer: int, accesses: Sequence[Access]
    ) -> asyncio.Future[list[bytes]]:
        """Once the result is cancelled, none of them can come after an access that starts later.

        A write is answered with no bytes.
        """
        call = _Call(accesses)
        is_new = transfer not in self._unanswered.get(member, ())
        if is_new and self._under_way and len(accesses) <= max(1, self._window // _SMALL_SHARE):
            self._narrow_until = time.monotonic() + _NARROW_SECONDS
        self._unanswered.setdefault(member, Counter())[transfer] += 1
        call.result.add_done_callback(partial(self._note_answer, member, transfer))
        self._waiting.setdefault(member, OrderedDict()).setdefault(transfer, deque()).append(call)
        self._send_more()
        return call.result

    def _note_answer(self, member: object, transfer: int, _: object) -> None:
        self._unanswered[member] -= Counter([transfer])
        if not self._unanswered[member]:
            del self._unanswered[member]

    @property
    def _most(self) -> int:
        if time.monotonic() < self._narrow_until:
            share = 4
        else:
            share = 2 if len(self._unanswered) < len(self._members) else 1
        return max(min(_LEAST_WINDOW, self._window), self._window // share)

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self._send_more()

    def _send_more(self) -> None:
        while self._waiting and self._under_way < self._most and not self._paused:
            member, transfers = self._waiting.popitem(last=False)
            transfer, calls = transfers.popitem(last=False)
            if not (call := calls[0]).result.done():
                self._send_piece(call)
            if call.result.done() or call.sent == len(call.accesses):
                calls.popleft()
            if calls:
                transfers[transfer] = calls
            if transfers:
                self._waiting[member] = transfers

    def _send_piece(self, call: _Call) -> None:
        start = call.sent
        piece = call.accesses[start : start + max(1, self._most // _PIECES)]
        call.sent += len(piece)
        self._under_way += len(piece)
        work = self._volume.access(piece, contents="files")
        task = asyncio.create_task(work, context=call.context)
        task.add_done_callback(partial(self._note_end, call, start, piece))
        call.result.add_done_callback(lambda _: task.cancel())

    def _note_end(
        self, call: _Call, start: int, piece: Sequence[Access], task: asyncio.Task[list[bytes]]
    ) -> None:
        self._under_way -= len(piece)
        if task.cancelled():
            call.result.cancel()
        elif (error := task.exception()) is not None:
            if not call.result.done():
                call.result.set_exception(error)
        elif not call.result.done():
            answers = (b"" if x.changes else y for x, y in zip(piece, task.result(), strict=True))
            call.answers[start : start + len(piece)] = answers
            call.answered += len(piece)
            if call.answered == len(call.accesses):
                call.result.set_result(call.answers)
        self._send_more()
