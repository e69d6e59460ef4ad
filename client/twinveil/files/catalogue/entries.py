"""What the catalogue knows of a name, and its form as a record.

The key is the parent folder's number and the name, so that a record's size does not grow with its
depth, and moving a folder changes two records. Records of version 1 are read, and become version 2
when they are next written.
"""

import secrets
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import msgpack

from twinveil import LocalStateError
from twinveil.files.catalogue import block_map
from twinveil.files.catalogue.block_map import EMPTY, Extent, Node
from twinveil.files.catalogue.map_records import Nodes
from twinveil.files.catalogue.paths import is_name
from twinveil_protocol.wire.limits import MAX_BLOCK_BYTES, MAX_BLOCKS, MIN_BLOCK_BYTES

Place = tuple[int, bytes]  # the parent folder's number, and the name
Attributes = tuple[tuple[str, bytes], ...]  # small named values, which a front end may attach

KEY_PREFIX = b"f"
MOST_FILE_BYTES = 2**63 - 1
_VERSION = 2
_NUMBER_BYTES = 6
_KEY_BYTES = 16


@dataclass(frozen=True, slots=True)
class Content:
    """One version of a file's bytes. Copies share it, and later versions share its blocks."""

    size_bytes: int
    mask_key: bytes = field(repr=False)  # random, and kept by the versions that follow
    digest: bytes | None  # of all the bytes, if they were written in one go and have no hole
    root: Node = EMPTY  # of its block map
    tagged: bool = True  # Release 0.1.0 stored no tags: only the digest can check its files.

    @property
    def block_count(self) -> int:
        """How many blocks it takes. Holes take none."""
        return self.root.block_count

    def blocks(self) -> Iterator[int]:
        return (block for _, (block, _) in block_map.pointers(self.root, 0, MOST_FILE_BYTES))

    @property
    def version(self) -> tuple[bytes, int, bytes]:
        """Equal for two contents only if their bytes are, and unchanged by adding the tags."""
        return self.mask_key, self.size_bytes, self.digest or self.root.name


def empty_content() -> Content:
    """Where a new file starts from."""
    return Content(0, secrets.token_bytes(_KEY_BYTES), None)


@dataclass(frozen=True, slots=True)
class File:
    mode: int
    mtime_ns: int
    content: Content
    attributes: Attributes = ()


@dataclass(frozen=True, slots=True)
class Folder:
    mode: int
    mtime_ns: int
    number: int
    attributes: Attributes = ()


@dataclass(frozen=True, slots=True)
class Link:
    mode: int
    mtime_ns: int
    target: bytes
    attributes: Attributes = ()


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


def unpack_key(key: bytes) -> Place:
    return int.from_bytes(key[1 : 1 + _NUMBER_BYTES]), key[1 + _NUMBER_BYTES :]


def pack_entry(entry: Entry) -> bytes:
    # Seconds apart, since nanoseconds overflow 64 bits for times that file systems can hold.
    fields: list[object] = [_VERSION, full_mode(entry), *divmod(entry.mtime_ns, 10**9)]
    fields.append(dict(entry.attributes))
    if isinstance(entry, File):
        content = entry.content
        fields += [content.size_bytes, content.mask_key, content.digest]
        if content.tagged:
            fields += [content.root.height, content.root.value]
        else:
            fields.append(list(chain.from_iterable(block_map.extents_of(content.blocks()))))
    else:
        fields.append(entry.number if isinstance(entry, Folder) else entry.target)
    packed: bytes = msgpack.packb(fields)
    return packed


def unpack(key: bytes, value: bytes, maps: Nodes) -> tuple[Place, Entry]:
    """An unknown record is an error: if it were skipped, its blocks would look free."""
    place = unpack_key(key)
    try:
        entry = _unpack_entry(value, maps) if is_name(place[1]) else None
    except (ValueError, TypeError):
        entry = None
    if entry is None:
        raise LocalStateError(
            "the file catalogue has a record that this version cannot read: upgrade Twinveil"
        )
    return place, entry


def _unpack_entry(value: bytes, maps: Nodes) -> Entry | None:
    version, st_mode, seconds, nanoseconds, *rest = msgpack.unpackb(value)
    named, *rest = [{}, *rest] if version == 1 else rest
    if version not in (1, _VERSION) or not isinstance(named, dict):
        return None
    mode, mtime_ns, attributes = st_mode & 0o7777, seconds * 10**9 + nanoseconds, (*named.items(),)
    match st_mode - mode, rest:
        case stat.S_IFREG, [int(size), bytes(key), bytes() | None as digest, int(h), bytes(root)]:
            return File(mode, mtime_ns, Content(size, key, digest, maps.node(h, root)), attributes)
        case stat.S_IFREG, [int(size), bytes(key), bytes(digest), list(flat)]:
            extents = list(zip(flat[::2], flat[1::2], strict=True))
            return File(mode, mtime_ns, untagged(size, key, digest, extents), attributes)
        case stat.S_IFDIR, [int(number)]:
            return Folder(mode, mtime_ns, number, attributes)
        case stat.S_IFLNK, [bytes(target)]:
            return Link(mode, mtime_ns, target, attributes)
    return None


def untagged(size_bytes: int, mask_key: bytes, digest: bytes, extents: list[Extent]) -> Content:
    """A content as release 0.1.0 stored it."""
    if not all(0 <= first < first + count <= MAX_BLOCKS for first, count in extents):
        raise ValueError("an extent is outside any volume")
    blocks = sum(count for _, count in extents)
    if not (blocks - 1) * MIN_BLOCK_BYTES < size_bytes <= blocks * MAX_BLOCK_BYTES:
        raise ValueError("the extents do not suit the size")
    root = block_map.from_extents(extents, int.from_bytes(mask_key))
    return Content(size_bytes, mask_key, digest, root, tagged=False)
