"""kill -9, outages and a full disk, with real processes."""

import contextlib
import random
import resource
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.end_to_end import filled, victims
from tests.end_to_end.filled import BLOCK, BLOCKS, LEVEL_HEADER
from tests.support.emulators import Azurite, Moto
from tests.support.processes import AgentProcess, running_agents, wait_until
from twinveil import AgentUnreachableError, TwinveilError, Volume

Clouds = tuple[list[AgentProcess], Callable[[str], dict[str, int]]]


@pytest.fixture(scope="module")
def clouds(
    tmp_path_factory: pytest.TempPathFactory, moto: Moto, azurite: Azurite
) -> Iterator[Clouds]:
    """An agent on each emulator, and a function that gives the sizes of a volume's objects."""
    bucket, container = moto.new_bucket(), azurite.new_container()

    def objects(volume: str) -> dict[str, int]:
        listed = moto.client.list_objects_v2(Bucket=bucket.name)["Contents"]
        blobs = azurite.client.get_container_client(container.name).list_blobs()
        sizes = {f"s3/{x['Key']}": x["Size"] for x in listed}
        sizes |= {f"azure/{x.name}": x.size for x in blobs}
        return {key: size for key, size in sizes.items() if volume in key}

    with running_agents(tmp_path_factory.mktemp("clouds"), [bucket, container]) as agents:
        yield agents, objects


@contextlib.contextmanager
def under_load(folder: Path, log: Path, first_version: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that waits for so many more writes. The client is killed at the end."""

    def acknowledged() -> int:
        assert client.poll() is None, "the client gave up"
        return log.read_bytes().count(b"acknowledged")

    def wait_for(writes: int) -> None:
        goal = acknowledged() + writes
        wait_until(lambda: acknowledged() >= goal, "more writes")

    command = victims.command("load", PASSPHRASE, folder, first_version)
    with log.open("wb") as output, subprocess.Popen(command, stdout=output) as client:
        try:
            yield wait_for
        finally:
            client.kill()


def test_killing_any_party_under_load_loses_no_write_and_orphans_no_level(
    tmp_path: Path, clouds: Clouds
) -> None:
    (agents, objects), folder, log = clouds, tmp_path / "volume", tmp_path / "log"
    filled.create(folder, agents).close()
    allowed, draw = [{bytes(BLOCK)} for _ in range(BLOCKS)], random.Random(3)
    # Some rounds go unchecked, so that the next client starts from a crash's leftovers.
    rounds = [([0, 1], False), ([], True), ([1, 0], False), ([], False), ([], True)]
    for number, (killed_agents, checked) in enumerate(rounds):
        with under_load(folder, log, number * 10**6) as wait_for:
            for index in killed_agents:
                wait_for(draw.randrange(15, 30))
                agents[index].restart(kill=True, wipe_cache=number > 0)
            wait_for(draw.randrange(15, 30))
        for event, block, version in map(str.split, log.read_text().splitlines()):
            if event == "acknowledged":
                allowed[int(block)].clear()
            allowed[int(block)].add(victims.block_for(int(block), int(version), BLOCK))
        if checked:
            with filled.reopen(folder) as volume:
                found = volume.read_blocks(range(BLOCKS))
            assert [i for i in range(BLOCKS) if found[i] not in allowed[i]] == []
            allowed = [{data} for data in found]
            status = Volume.inspect(folder, passphrase=PASSPHRASE)
            levels = [size for key, size in objects(status.id).items() if "/levels/" in key]
            assert sum(levels) - LEVEL_HEADER * len(levels) == status.stored_bytes > 0

    with filled.reopen(folder) as volume:
        volume.checkpoint()
    assert {key.partition("/")[0] for key in objects(status.id)} == {"s3", "azure"}
    Cli(folder)("destroy", "--yes")
    assert (objects(status.id), folder.exists()) == ({}, False)


def test_a_corrupt_cache_entry_is_fetched_again(tmp_path: Path, clouds: Clouds) -> None:
    agents, _ = clouds
    with filled.create(tmp_path / "volume", agents) as volume:
        data = filled.fill(volume, 1)
        for agent in agents:
            entries = [
                x for x in agent.cache.rglob("*") if x.is_file() and x.stat().st_size > BLOCK
            ]
            assert entries
            for entry in entries:
                with contextlib.suppress(FileNotFoundError), entry.open("r+b") as file:
                    spoilt = bytes(byte ^ 1 for byte in file.read()[LEVEL_HEADER:])
                    file.seek(LEVEL_HEADER)
                    file.write(spoilt)
        assert volume.pread(0, volume.size) == data


def test_the_same_open_volume_carries_on_after_an_outage(
    tmp_path: Path, shared_agents: list[AgentProcess]
) -> None:
    folder, agent = tmp_path / "volume", shared_agents[1]
    with filled.create(folder, shared_agents) as volume:
        data = filled.fill(volume, 1)
    with filled.reopen(folder, timeout=2) as volume:
        agent.kill()
        try:
            with pytest.raises(AgentUnreachableError, match=agent.address):
                volume.write_block(0, bytes(BLOCK))
        finally:
            agent.start()
        found = volume.pread(0, volume.size)
    assert found in (data, bytes(BLOCK) + data[BLOCK:])


def test_a_full_disk_is_named_and_loses_nothing(
    tmp_path: Path, shared_agents: list[AgentProcess]
) -> None:
    cli = Cli(tmp_path / "volume")
    filled.create(cli.folder, shared_agents).close()
    done = subprocess.run(
        victims.command("full_disk", PASSPHRASE, cli.folder), stdout=subprocess.PIPE, check=True
    )
    assert b"state.db" in done.stdout and b"Nothing is lost" in done.stdout
    old = [victims.block_for(block, 1, BLOCK) for block in range(BLOCKS)]
    new = [victims.block_for(block, 2, BLOCK) for block in range(BLOCKS)]

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**17, 2**17))

    failed = cli("write", "-", "--timeout", 1, input=b"".join(new), preexec_fn=limit, code=1)
    assert b"state.db" in failed.stderr
    with filled.reopen(cli.folder) as volume:
        found = volume.read_blocks(range(BLOCKS))
    assert all(x in pair for x, pair in zip(found, zip(old, new, strict=True), strict=True))


def kill_recovery(verb: str, source: Path, folder: Path, event: str, count: int) -> None:
    command = victims.command("recover", PASSPHRASE, verb, source, folder, event, count)
    assert subprocess.run(command).returncode == -signal.SIGKILL


def test_a_killed_read_out_never_opens_and_never_harms_its_source(
    tmp_path: Path, shared_agents: list[AgentProcess]
) -> None:
    old, key, new = tmp_path / "old", tmp_path / "key", tmp_path / "new"
    data = filled.checkpointed(old, key, shared_agents, used_since=True)
    for verb, source, event, count in [
        ("restore", key, "commit", 1),  # in the download
        ("restore", key, "commit", 5),  # as the copy is made
        ("restore", key, "partition", 3),  # with only the stash to go
        ("salvage", old, "commit", 1),
        ("salvage", old, "partition", 1),
    ]:
        kill_recovery(verb, source, new, event, count)
        with pytest.raises(TwinveilError, match=r"no volume|out of date|was interrupted"):
            filled.reopen(new)
        if event == "partition":
            copy = filled.volume_id(new)
            Volume.destroy(new, passphrase=PASSPHRASE)
            assert (filled.stored_files(shared_agents, copy), new.exists()) == ([], False)
        else:
            with contextlib.suppress(TwinveilError):
                Volume.destroy(new, passphrase=PASSPHRASE)
            shutil.rmtree(new, ignore_errors=True)
    assert Volume.restore(key, new, passphrase=PASSPHRASE).lost_blocks == ()
    assert filled.content(new) == data


def test_a_killed_takeover_is_finished_by_the_next_open(
    tmp_path: Path, shared_agents: list[AgentProcess]
) -> None:
    key = tmp_path / "key"
    data = filled.checkpointed(tmp_path / "old", key, shared_agents, used_since=False)
    for event, count in [("rename", 1), ("commit-after-rename", 1)]:
        kill_recovery("restore", key, tmp_path / event, event, count)
        with pytest.raises(TwinveilError, match="nothing was destroyed"):
            Volume.destroy(tmp_path / event, passphrase=PASSPHRASE)
        with filled.reopen(tmp_path / event) as volume:
            assert volume.pread(0, volume.size) == data
            volume.checkpoint()
