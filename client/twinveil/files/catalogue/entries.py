"""What the catalogue knows of a name, and its form as a record.

The key is the parent folder's number and the name, so that a record's size does not grow with its
depth, and moving a folder changes two records.
"""

import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import msgpack

from twinveil import LocalStateError
from twinveil.files.catalogue.paths import is_name

Extent = tuple[int, int]  # the first block, and how many
Place = tuple[int, bytes]  # the parent folder's number, and the name

KEY_PREFIX = b"f"
_VERSION = 1
_NUMBER_BYTES = 6


@dataclass(frozen=True, slots=True)
class Content:
    """A file's bytes, as they were once written. Copies share it."""

    size_bytes: int
    mask_key: bytes = field(repr=False)  # random, so it also identifies the content
    digest: bytes
    extents: tuple[Extent, ...]

    def blocks(self, start: int, end: int) -> Iterator[int]:
        """Where the file's blocks from `start` up to `end` are in the volume."""
        for first, count in self.extents:
            yield from range(first + max(start, 0), first + min(end, count))
            start, end = start - count, end - count


@dataclass(frozen=True, slots=True)
class File:
    mode: int
    mtime_ns: int
    content: Content


@dataclass(frozen=True, slots=True)
class Folder:
    mode: int
    mtime_ns: int
    number: int


@dataclass(frozen=True, slots=True)
class Link:
    mode: int
    mtime_ns: int
    target: bytes


Entry = File | Folder | Link

FOLDER_MODE = 0o755
ROOT = Folder(FOLDER_MODE, 0, 0)


def new_file(content: Content) -> File:
    """For data that comes with no mode or time of its own."""
    return File(0o600, time.time_ns(), content)


def kind_of(entry: Entry) -> str:
    return {File: "file", Folder: "directory", Link: "link"}[type(entry)]


def size_of(entry: Entry) -> int:
    if isinstance(entry, File):
        return entry.content.size_bytes
    return len(entry.target) if isinstance(entry, Link) else 0


def full_mode(entry: Entry) -> int:
    """As `st_mode`."""
    return entry.mode | {File: stat.S_IFREG, Folder: stat.S_IFDIR, Link: stat.S_IFLNK}[type(entry)]


def pack_key(place: Place) -> bytes:
    return KEY_PREFIX + place[0].to_bytes(_NUMBER_BYTES) + place[1]


def pack_entry(entry: Entry) -> bytes:
    # Seconds apart, since nanoseconds overflow 64 bits for times that file systems can hold.
    fields: list[object] = [_VERSION, full_mode(entry), *divmod(entry.mtime_ns, 10**9)]
    if isinstance(entry, File):
        content = entry.content
        extents = list(chain.from_iterable(content.extents))
        fields += [content.size_bytes, content.mask_key, content.digest, extents]
    else:
        fields.append(entry.number if isinstance(entry, Folder) else entry.target)
    packed: bytes = msgpack.packb(fields)
    return packed


def unpack(key: bytes, value: bytes) -> tuple[Place, Entry]:
    """An unknown record is an error: if it were skipped, its blocks would look free."""
    number, name = key[1 : 1 + _NUMBER_BYTES], key[1 + _NUMBER_BYTES :]
    try:
        entry = _unpack_entry(value) if is_name(name) else None
    except (ValueError, TypeError):
        entry = None
    if entry is None:
        raise LocalStateError(
            "the file catalogue has a record that this version cannot read: upgrade Twinveil"
        )
    return (int.from_bytes(number), name), entry


def _unpack_entry(value: bytes) -> Entry | None:
    version, st_mode, seconds, nanoseconds, *rest = msgpack.unpackb(value)
    if version != _VERSION:
        return None
    mode, mtime_ns = st_mode & 0o7777, seconds * 10**9 + nanoseconds
    match st_mode - mode, rest:
        case stat.S_IFREG, [int(size_bytes), bytes(mask_key), bytes(digest), list(flat)]:
            extents = tuple(zip(flat[::2], flat[1::2], strict=True))
            return File(mode, mtime_ns, Content(size_bytes, mask_key, digest, extents))
        case stat.S_IFDIR, [int(number)]:
            return Folder(mode, mtime_ns, number)
        case stat.S_IFLNK, [bytes(target)]:
            return Link(mode, mtime_ns, target)
    return None
