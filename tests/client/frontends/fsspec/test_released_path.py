"""Pickles and JSON that release 0.1.0 made name the class by its path in that release."""

import pickle

import pytest
from fsspec import AbstractFileSystem

from tests.client.cli.helpers import PASSPHRASE
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

# What 0.1.0 gave for `TwinveilFileSystem("/volume", pad_to="8KiB", timeout=30.0)`. Pickle's
# protocol 0 has no lengths, so the test can put its own folder in.
PICKLE = (
    "cfsspec.spec\nmake_instance\np0\n(ctwinveil.files.filesystem\nTwinveilFileSystem\np1\n(t(dp2\n"
    "Vvolume\np3\nV/volume\np4\nsVpad_to\np5\nI8192\nsVtimeout\np6\nF30.0\nstp7\nRp8\n."
)
JSON = (
    '{"cls": "twinveil.files.filesystem:TwinveilFileSystem", "protocol": "twinveil", "args": [], '
    '"volume": "/volume", "pad_to": 8192, "timeout": 30.0}'
)


@pytest.mark.parametrize(
    ("saved", "load"),
    [(PICKLE, lambda text: pickle.loads(text.encode())), (JSON, AbstractFileSystem.from_json)],
    ids=["pickle", "json"],
)
def test_a_saved_file_system_loads(quick_fs, memory, monkeypatch, saved, load):
    monkeypatch.setenv("TWINVEIL_PASSPHRASE", PASSPHRASE)
    quick_fs.pipe_file("a", b"data")
    loaded = load(saved.replace("/volume", str(memory.path)))
    assert type(loaded) is TwinveilFileSystem
    assert loaded.storage_options == {"volume": str(memory.path), "pad_to": 8192, "timeout": 30.0}
    assert loaded.cat("a") == b"data"
