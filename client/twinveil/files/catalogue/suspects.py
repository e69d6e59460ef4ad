"""Suspects: contents whose blocks another file may have overwritten. `overlaps` says how.

Only the hash of the whole content can tell, so no part of a suspect is given out before that is
checked. Removing one of two overlapping files would hide that the other is suspect. So a commit
that touches a suspect also writes a mark for each that remains: a record that no release takes for
a file.
"""

from collections.abc import Iterable, Mapping

from twinveil.files.catalogue.entries import Content

_MARK_PREFIX = b"s"
_MARK = b"\1"


class Suspects:
    def __init__(self, records: Mapping[bytes, bytes], overlapping: Iterable[bytes]) -> None:
        marked = (key[1:] for key in records if key.startswith(_MARK_PREFIX))
        self._keys = {*overlapping, *marked}
        # A verdict lasts, since the blocks of a content are not written again.
        self._verdicts: dict[bytes, bool] = {}

    def __contains__(self, content: Content) -> bool:
        return content.mask_key in self._keys

    def is_intact(self, content: Content) -> bool | None:
        """None for a suspect whose hash has not been checked."""
        return self._verdicts.get(content.mask_key) if content in self else True

    def judge(self, content: Content, intact: bool) -> None:
        self._verdicts[content.mask_key] = intact

    def marks(self, stored: Iterable[Content]) -> dict[bytes, bytes | None]:
        """The changes to the records, for a commit after which only `stored` have names."""
        doubted = {content.mask_key for content in stored if not self.is_intact(content)}
        return {_MARK_PREFIX + key: _MARK if key in doubted else None for key in self._keys}
