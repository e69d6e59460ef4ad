"""An agent whose folder answers as late as a bucket: `python -m bench.delayed_bucket ARGUMENTS`.

The folder stands where an SDK would, under the real threads, retries and cache. So the delays and
the requests are a bucket's, but the SDK's own CPU time is left out.
"""

import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import unquote

from twinveil_agent.stores import Data, ObjectExistsError, ObjectMissingError, Store, StoreError
from twinveil_agent.stores.files import write_all
from twinveil_agent.stores.urls import bucket_store

SECONDS = {"GET": 0.02, "PUT": 0.05, "DELETE": 0.05, "LIST": 0.05}
_TALLY = ".requests"  # a file in the folder, with the first letter of each request


def requests(folder: Path) -> Counter[str]:
    """All that have been made of this folder, by kind."""
    tally = (folder / _TALLY).read_text()
    return Counter({kind: tally.count(kind[0]) for kind in SECONDS})


class DelayedBucket:
    max_delete_names = 1000

    def __init__(self, folder: Path) -> None:
        self.location = self._folder = str(folder)
        self._tally = os.open(folder / _TALLY, os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def _request(self, kind: str) -> None:
        os.write(self._tally, kind[0].encode())
        time.sleep(SECONDS[kind])

    def put(self, name: str, data: Data, only_if_absent: bool) -> None:
        self._request("PUT")
        path = f"{self._folder}/{name}"
        if only_if_absent and os.path.exists(path):
            raise ObjectExistsError(f"{name} exists already")
        os.makedirs(os.path.dirname(path), exist_ok=True)
        fd, draft = tempfile.mkstemp(prefix=".", dir=self._folder)
        try:
            write_all(fd, data)
        finally:
            os.close(fd)
        os.rename(draft, path)

    def get(self, name: str) -> bytes:
        self._request("GET")
        return Path(self._folder, name).read_bytes()

    def get_range(self, name: str, offset_bytes: int, length_bytes: int) -> bytes:
        self._request("GET")
        fd = os.open(f"{self._folder}/{name}", os.O_RDONLY)
        try:
            return os.pread(fd, length_bytes, offset_bytes)
        finally:
            os.close(fd)

    def size(self, name: str) -> int:
        self._request("GET")
        return os.path.getsize(f"{self._folder}/{name}")

    def delete(self, names: Sequence[str]) -> None:
        self._request("DELETE")
        for name in names:
            Path(self._folder, name).unlink(missing_ok=True)

    def sizes(self, prefix: str) -> dict[str, int]:
        self._request("LIST")
        found = {}
        for path in Path(self._folder, prefix).rglob("*"):
            with contextlib.suppress(FileNotFoundError):
                if path.is_file():
                    found[str(path.relative_to(self._folder))] = path.stat().st_size
        return found

    def explain(self, error: Exception, name: str) -> StoreError:
        kind = ObjectMissingError if isinstance(error, FileNotFoundError) else StoreError
        return kind(f"{name}: {error}")

    def close(self) -> None:
        os.close(self._tally)


def _open_store(url: str, cache_dir: Path | None, cache_bytes: int, **_: Any) -> Store:
    bucket = DelayedBucket(Path(unquote(url.removeprefix("file://"))))
    return bucket_store(bucket, "", cache_dir, cache_bytes)


if __name__ == "__main__":
    from twinveil_agent.cli import main

    with patch("twinveil_agent.config.open_store", _open_store):
        main()
