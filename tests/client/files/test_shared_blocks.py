"""Volumes on which release 0.1.0 gave the same blocks to two files."""

import asyncio
import io
import json
import os

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.client.files.helpers import create, free_blocks, noise
from tests.client.files.memory import WIDTH, as_released
from twinveil import IntegrityError
from twinveil.files.audit import Finding, audit
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.streaming import get_streams
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem as Fs
from twinveil.service.commands import holding
from twinveil.service.user.visit import Terms

OLD, NEW = noise(200 * WIDTH, 1), noise(3000, 2)


def spoil(fs, victim="old"):
    """Free the victim's first three blocks behind its back, and store another file in them."""
    fs.pipe(victim, OLD)
    fs._call(lambda catalogue: catalogue.space.on_blocks([(0, 3)]))
    fs.pipe("new", NEW)
    fs.close()


@pytest.fixture
def fs(quick_fs, memory):
    spoil(quick_fs)
    memory.records = as_released(memory.records)
    return quick_fs


def findings(memory):
    return asyncio.run(audit(memory, read=True))


def assert_unreadable(fs, path):
    for read in (
        lambda: fs.cat(path),
        lambda: fs.cat_file(path, 5, 10),
        lambda: fs.head(path),
        lambda: fs.open(path, "ab"),
        lambda: fs.get_file(path, io.BytesIO()),
    ):
        with pytest.raises(IntegrityError):
            read()


def test_only_the_file_that_is_intact_can_be_read(fs, memory):
    assert free_blocks(fs) == 400
    assert_unreadable(fs, "old")
    assert fs.cat_file("new", 5, 10) == NEW[5:10]
    before = memory.accesses
    assert fs.cat_file("new", 15, 20) == NEW[15:20]
    assert memory.accesses == before + 1  # it was read whole only once
    assert findings(memory) == [Finding((b"new",), True, True), Finding((b"old",), True, False)]


def test_a_stream_gets_nothing_of_an_overwritten_file(fs, memory):
    async def write(data):
        sent.append(data)

    sent, catalogue = [], Catalogue(memory, memory.records)
    outcome = asyncio.run(get_streams(catalogue, [(b"old",), (b"new",)], write))
    assert (b"".join(sent), len(outcome.problems)) == (NEW, 1)


@pytest.mark.parametrize("how", ["remove", "replace", "transaction"])
def test_the_overwritten_file_stays_suspect_when_the_other_has_gone(fs, memory, how):
    if how == "transaction":
        with fs.transaction:
            fs.cp("old", "copy")
            Fs(memory.path).rm(["old", "new"])
        fs.mv("copy", "old")
    elif how == "replace":
        fs.pipe("new", b"")
    else:
        fs.rm("new")
    assert free_blocks(fs) == 400
    fs.close()
    assert_unreadable(fs, "old")
    assert findings(memory) == [Finding((b"old",), False, False)]
    fs.rm("/", recursive=True)
    assert (memory.records, free_blocks(fs)) == ({}, 600)


def test_removing_the_overwritten_file_leaves_the_other_whole(fs, memory):
    fs.rm("old")
    fs.pipe("filler", noise(597 * WIDTH))
    fs.close()
    assert (fs.cat_file("new", 1), free_blocks(fs), findings(memory)) == (NEW[1:], 0, [])


def test_a_file_read_in_pieces_has_its_hash_checked(quick_fs, memory):
    quick_fs.pipe("a", OLD)
    quick_fs.close()
    memory.records = as_released(memory.records)
    memory.blocks[1] = noise(WIDTH)
    with quick_fs.open("a", block_size=9 * WIDTH) as file, pytest.raises(IntegrityError):
        while file.read(WIDTH):
            pass


def test_check_names_the_files_even_if_the_volume_is_held(tmp_path, file_agents):
    cli = Cli(folder := create(tmp_path / "volume", file_agents, 2**20))
    spoil(Fs(folder, passphrase=PASSPHRASE), name := os.fsdecode(b"/old\xff"))

    async def ask_while_holding():
        async with holding(Terms(folder, PASSPHRASE, 60)):
            return await asyncio.to_thread(cli, "check", "--json", code=20)

    assert json.loads(asyncio.run(ask_while_holding()).stdout)["files"] == [
        {"path": "/new", "shares_blocks": True, "intact": True},
        {"path": name, "shares_blocks": True, "intact": False},
    ]
    done = cli("check", code=20)
    assert b"/old" in done.stdout and b"damaged" in done.stdout and b"remove it" in done.stderr
