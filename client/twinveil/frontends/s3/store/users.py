"""Who may call, and their secrets.

A user is an entry of a folder that no path leads to. So it is sealed, checkpointed and shared
between processes as names are, but is never listed or read as a file.
"""

import base64
import re
import secrets
import string
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

import msgpack

from twinveil import TwinveilError
from twinveil.files.catalogue.edit import Edit
from twinveil.files.catalogue.entries import Entry, Folder, Link
from twinveil.files.catalogue.tree import Tree
from twinveil_protocol.support.human import cited

_HIDDEN = Folder(0, 0, 2**48 - 3)
_ATTRIBUTE = "s3-user"
_NAME = re.compile(r"\w[\w.@+=,-]{0,63}")


@dataclass(frozen=True)
class User:
    name: str
    access_key_id: str
    secret_access_key: str = field(repr=False)
    buckets: tuple[str, ...] | None  # None for all
    read_only: bool
    added_ns: int

    def facts(self) -> dict[str, object]:
        """All but the secret."""
        return {
            "name": self.name,
            "access_key_id": self.access_key_id,
            "buckets": self.buckets,
            "read_only": self.read_only,
            "added_at": datetime.fromtimestamp(self.added_ns // 10**9, UTC),
        }

    def may_use(self, bucket: str) -> bool:
        return self.buckets is None or bucket in self.buckets


def _user(access_key_id: bytes, entry: Entry) -> User:
    packed = dict(entry.attributes)[_ATTRIBUTE]
    name, secret, buckets, read_only = msgpack.unpackb(packed, use_list=False)
    return User(name, access_key_id.decode(), secret, buckets, read_only, entry.mtime_ns)


def find(tree: Tree, access_key_id: str) -> User | None:
    entry = tree.at((_HIDDEN.number, key := access_key_id.encode()))
    return None if entry is None else _user(key, entry)


def all_in(tree: Tree) -> list[User]:
    return sorted((_user(*item) for item in tree.names(_HIDDEN).items()), key=lambda x: x.name)


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{cited(name)} cannot be a user's name: use up to 64 letters, digits and _.@+=,- "
            "and start with a letter or a digit"
        )


def add(edit: Edit, name: str, buckets: tuple[str, ...] | None, read_only: bool) -> User:
    """The key has only letters and digits, so that it needs no quoting anywhere."""
    if any(user.name == name for user in all_in(edit)):
        raise TwinveilError(f"there is a user {cited(name)} already: remove it to get a new key")
    key = b"TV" + base64.b32encode(secrets.token_bytes(15))[:18]
    secret = "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(40))
    packed = msgpack.packb([name, secret, buckets, read_only])
    edit.set((_HIDDEN.number, key), entry := Link(0, time.time_ns(), b"", ((_ATTRIBUTE, packed),)))
    return _user(key, entry)


def remove(edit: Edit, name: str) -> User:
    for user in all_in(edit):
        if user.name == name:
            edit.set((_HIDDEN.number, user.access_key_id.encode()), None)
            return user
    raise TwinveilError(f"there is no user {cited(name)}; `twinveil users list` shows them")
