"""Deletes local names for a sync down: only those that its scan saw, and only as it saw them."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterable

from twinveil.files.local.drafts import unlock
from twinveil.files.local.folders import Folders, cooperatively
from twinveil.files.local.sources import Found
from twinveil.files.sync.plan import Pair, Report
from twinveil.files.sync.staging import is_draft


def is_leftover(pair: Pair) -> bool:
    """Whether it is a draft of an earlier sync, which goes whether or not the sync deletes."""
    return pair.stored is None and is_draft(pair.path[-1], pair.local_kind)


class Deleter:
    def __init__(self, folders: Folders, report: Report) -> None:
        self.gone: set[Pair] = set()
        self._folders, self._report = folders, report

    def note(self, pair: Pair) -> None:
        self.gone.add(pair)
        if not is_leftover(pair):
            self._report.deleted(pair.path, pair.local_kind)

    async def delete(self, pairs: Iterable[Pair]) -> None:
        """Each folder must come before what is in it."""
        doomed = [(x, x.local) for x in pairs if x.local is not None and x not in self.gone]
        async for _, local in cooperatively(doomed):
            if stat.S_ISDIR(local.st_mode):
                with contextlib.suppress(OSError):  # if it matters, deleting will fail
                    unlock(self._folders, local.source)
        async for pair, local in cooperatively(reversed(doomed)):
            try:
                self._delete(local, checked=not is_leftover(pair))
            except FileNotFoundError:
                self.gone.add(pair)
            except OSError as error:
                self._report.outcome.problems.append(local.source.blamed_for(error))
            else:
                self.note(pair)

    def _delete(self, local: Found, checked: bool) -> None:
        name, parent = local.source.name, self._folders.enter(local.source.parent)
        if stat.S_ISDIR(local.st_mode):
            os.rmdir(name, dir_fd=parent)
        elif checked and not local.is_still(os.lstat(name, dir_fd=parent)):
            raise OSError(errno.EBUSY, "It changed during the sync, and was not deleted")
        else:
            os.unlink(name, dir_fd=parent)
