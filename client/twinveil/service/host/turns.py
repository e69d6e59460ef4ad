"""Whose accesses go next. Members take turns, and so do the transfers of each.

The volume itself serves accesses in order, so it is given only a few at a time. The order depends
on nothing but who waits with how many, and the clouds cannot see whose an access is.
"""

import asyncio
import contextvars
from collections import OrderedDict, deque
from collections.abc import Sequence
from functools import partial

from twinveil import Access, AsyncVolume

_PIECES = 4  # under way at once


class _Call:
    def __init__(self, accesses: Sequence[Access]) -> None:
        self.accesses, self.sent, self.answered = accesses, 0, 0
        self.answers = [b""] * len(accesses)
        self.context = contextvars.copy_context()  # for its member's time-out
        self.result: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()


class Turns:
    def __init__(self, volume: AsyncVolume, most_accesses: int) -> None:
        self._volume, self._most = volume, most_accesses
        self._piece = max(1, most_accesses // _PIECES)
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
        self._waiting.setdefault(member, OrderedDict()).setdefault(transfer, deque()).append(call)
        self._send_more()
        return call.result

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
        start, piece = call.sent, call.accesses[call.sent : call.sent + self._piece]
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
