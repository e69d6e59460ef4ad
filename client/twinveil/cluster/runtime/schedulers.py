"""A scheduler as the command names it, and the note of it that `twinveil cluster init` leaves.

Whoever runs that scheduler gets the keys. So the note is authenticated under the volume's secret.
"""

import hmac
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from twinveil.cluster.manifest import read_manifest
from twinveil.errors import LocalStateError
from twinveil_protocol.support import bounded, durable

NOTE_FILE = "scheduler.json"
_MOST_BYTES = 2**16


@dataclass(frozen=True)
class NamedScheduler:
    """Its address, and the paths of this client's TLS files."""

    address: str
    ca_file: str | None = None
    cert: str | None = None
    key: str | None = None

    def configure_dask(self) -> None:
        """Files that are not named here come from Dask's own settings."""
        files = {"ca-file": self.ca_file, "client.cert": self.cert, "client.key": self.key}
        try:
            import dask
            import distributed  # noqa: F401 (it adds its defaults)
        except ImportError:
            return  # opening the volume says which extra is missing
        dask.config.set({f"distributed.comm.tls.{k}": x for k, x in files.items() if x is not None})


def _mac(scheduler: NamedScheduler, folder: Path, passphrase: str) -> str:
    key = read_manifest(folder, passphrase).key("scheduler")
    return hmac.digest(key, json.dumps(asdict(scheduler)).encode(), "sha256").hex()


def remember(scheduler: NamedScheduler | None, folder: Path, passphrase: str) -> None:
    """None is the local cluster, which needs no note."""
    if scheduler is None:
        (folder / NOTE_FILE).unlink(missing_ok=True)
        return
    note = asdict(scheduler) | {"mac": _mac(scheduler, folder, passphrase)}
    draft = folder / f"{NOTE_FILE}.new"
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        print(json.dumps(note, indent=1), file=file, flush=True)
        durable.sync(file.fileno())
    draft.replace(folder / NOTE_FILE)


def remembered(folder: Path, passphrase: str) -> NamedScheduler | None:
    path = folder / NOTE_FILE
    try:
        note = json.loads(bounded.read_file(path, _MOST_BYTES))
        mac, scheduler = note.pop("mac"), NamedScheduler(**note)
        if hmac.compare_digest(mac, _mac(scheduler, folder, passphrase)):
            return scheduler
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, bounded.TooLongError):
        pass
    raise LocalStateError(
        f"{path} was changed, so it is not trusted. Name the scheduler again: "
        "`twinveil cluster status --scheduler ADDRESS --remember`"
    )
