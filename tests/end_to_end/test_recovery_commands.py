"""Each situation of docs/recovery.md, with the commands that it gives."""

import json
import shutil
from pathlib import Path

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.end_to_end import filled
from tests.end_to_end.filled import BLOCK, BLOCKS
from tests.support.processes import AgentProcess, running_agents
from twinveil import (
    AgentUnreachableError,
    NoCheckpointError,
    StaleStateError,
    Volume,
    WrongPassphraseError,
)

Agents = list[AgentProcess]


def without(data: bytes, ranges: list[list[int]]) -> bytes:
    left = bytearray(data)
    for first, last in ranges:
        left[first * BLOCK : (last + 1) * BLOCK] = bytes((last + 1 - first) * BLOCK)
    return bytes(left)


def test_a_lost_folder_is_restored_as_of_its_checkpoint(
    tmp_path: Path, shared_agents: Agents
) -> None:
    old, new, key = Cli(tmp_path / "old"), Cli(tmp_path / "new"), tmp_path / "my key"
    filled.create(old.folder, shared_agents).close()
    old("key", "export", key)
    with pytest.raises(NoCheckpointError):
        Volume.restore(key, new.folder, passphrase=PASSPHRASE)
    with pytest.raises(WrongPassphraseError):
        Volume.restore(key, new.folder, passphrase="another")
    assert not new.folder.exists()
    with filled.reopen(old.folder) as volume:
        data, old_id = filled.fill(volume, 1), volume.status().id
    old("checkpoint")
    with filled.reopen(old.folder) as volume:
        for seed in (2, 3, 4):
            filled.fill(volume, seed)
    shutil.rmtree(old.folder)

    said = new("restore", "--key", key).stdout.decode()
    assert f"twinveil destroy --key '{key}'" in said
    assert all(x in said for x in ("Only if nobody", "key export", "twinveil checkpoint"))
    assert [path.name for path in new.folder.iterdir()] == ["state.db"]
    new("destroy", "--key", key, "--yes")
    assert filled.stored_files(shared_agents, old_id) == []
    assert filled.content(new.folder) == data


def test_moving_house_takes_over_and_leaves_the_old_folder_harmless(
    tmp_path: Path, shared_agents: Agents
) -> None:
    old, new, key = Cli(tmp_path / "old"), Cli(tmp_path / "new"), tmp_path / "key"
    data = filled.checkpointed(old.folder, key, shared_agents, used_since=False)
    assert json.loads(new("restore", "--key", key, "--json").stdout)["took_over"]
    assert filled.volume_id(new.folder) == filled.volume_id(old.folder)
    with pytest.raises(StaleStateError):
        filled.reopen(old.folder)
    assert b"nothing was destroyed" in old("destroy", "--yes", code=22).stderr
    assert filled.content(new.folder) == data


def test_a_copied_back_folder_is_refused_with_the_way_out(
    tmp_path: Path, shared_agents: Agents
) -> None:
    folder, backup, key = tmp_path / "volume", Cli(tmp_path / "backup"), tmp_path / "key"
    with filled.create(folder, shared_agents) as volume:
        data = filled.fill(volume, 1)
        volume.checkpoint()
    shutil.copytree(folder, backup.folder)
    with filled.reopen(folder) as volume:
        filled.fill(volume, 2)
    refused = backup("read", "-", code=22)
    assert b"twinveil restore" in refused.stderr and b"twinveil salvage" in refused.stderr
    assert not refused.stdout

    backup("salvage", tmp_path / "salvaged")  # whole, since the checkpoint pins its levels
    assert filled.content(tmp_path / "salvaged") == data
    Volume.export_key(backup.folder, key, passphrase=PASSPHRASE)
    Volume.restore(key, tmp_path / "restored", passphrase=PASSPHRASE)
    assert filled.content(tmp_path / "restored") == data


def test_check_finds_damage_and_salvage_lists_exactly_what_is_lost(
    tmp_path: Path, shared_agents: Agents
) -> None:
    cli = Cli(tmp_path / "volume")
    with filled.create(cli.folder, shared_agents) as volume:
        data, name = filled.fill(volume, 1), volume.status().id
    assert b"all are intact" in cli("check").stdout
    levels = filled.stored_files(shared_agents, name, "/levels/")
    rotted, deleted = sorted(levels, key=lambda path: path.stat().st_size)[-2:]
    filled.rot(rotted)
    deleted.unlink()

    done = cli("check", "--json", code=20)
    assert b"twinveil salvage" in done.stderr
    assert {
        (x["partition"], x["level"], x["problem"]) for x in json.loads(done.stdout)["damage"]
    } == {
        (*map(int, path.name.split(".")[:2]), problem)
        for path, problem in ((rotted, "changed"), (deleted, "missing"))
    }
    assert b"twinveil salvage" in cli("read", "-", code=20).stderr

    result = json.loads(cli("salvage", tmp_path / "new", "--json", code=3).stdout)
    assert 0 < result["lost_blocks"] < BLOCKS
    assert filled.content(tmp_path / "new") == without(data, result["lost_ranges"])
    cli("destroy", "--yes")
    assert filled.stored_files(shared_agents, name) == []


def test_damage_to_a_checkpoint_alone_is_reported_and_then_replaced(
    tmp_path: Path, shared_agents: Agents
) -> None:
    cli, key = Cli(tmp_path / "volume"), tmp_path / "key"
    with filled.create(cli.folder, shared_agents) as volume:
        data, name = filled.fill(volume, 1), volume.status().id
        volume.checkpoint()
        pinned = filled.stored_files(shared_agents, name, "/levels/")
        for seed in (2, 3, 4):
            filled.fill(volume, seed)
    Volume.export_key(cli.folder, key, passphrase=PASSPHRASE)
    max(pinned, key=lambda path: path.stat().st_size).unlink()
    for piece in filled.stored_files(shared_agents[:1], name, "/checkpoints/"):
        if piece.name != "manifest":
            filled.rot(piece)  # the other cloud's copy serves

    said = Cli(tmp_path / "new")("restore", "--key", key, code=3).stdout.decode()
    rows = [line.split() for line in said.splitlines() if line.strip()[0].isdigit()]
    ranges = [[int(x[0].split("-")[0]), int(x[0].split("-")[-1])] for x in rows]
    assert filled.content(tmp_path / "new") == without(data, ranges)
    assert b"twinveil checkpoint" in cli("check", code=20).stderr
    with filled.reopen(cli.folder) as volume:
        volume.checkpoint()
        assert not volume.check().damage


def test_an_agent_that_moved_and_then_one_that_is_gone(
    tmp_path: Path, shared_agents: Agents
) -> None:
    old, new, key = tmp_path / "old", Cli(tmp_path / "new"), tmp_path / "key"
    with running_agents(tmp_path, [None]) as (first,):
        data = filled.checkpointed(old, key, [shared_agents[0], first], used_since=False)
        name = filled.volume_id(old)
        first.stop()
        with AgentProcess(tmp_path / "moved", first.store) as moved:
            with pytest.raises(AgentUnreachableError):
                Volume.restore(key, new.folder, passphrase=PASSPHRASE, timeout=0.5)
            assert not new.folder.exists()
            said = new("restore", "--key", key, "--address", f"{first.address}={moved.address}")
            assert b"taken the volume over" in said.stdout

            moved.stop()
            invites = [f"--agent={agent.invite()}" for agent in shared_agents]
            options = ("--skip-unreachable", "--timeout", 2)
            done = new("salvage", tmp_path / "rest", *invites, *options, "--json", code=3)
            ranges = json.loads(done.stdout)["lost_ranges"]
            assert filled.content(tmp_path / "rest") == without(data, ranges)

            held = filled.stored_files(shared_agents, name)
            with pytest.raises(AgentUnreachableError):
                Volume.destroy(new.folder, passphrase=PASSPHRASE, timeout=0.5)
            assert filled.stored_files(shared_agents, name) == held != []
            assert b"still stores" in new("destroy", "--yes", *options).stdout
            assert filled.stored_files(shared_agents, name) == []

        first.start()
        Volume.destroy(key, passphrase=PASSPHRASE)
        assert filled.stored_files([first], name) == []


def test_a_restore_onto_one_new_agent_makes_a_one_cloud_copy(
    tmp_path: Path, shared_agents: Agents
) -> None:
    old, new, key = tmp_path / "old", Cli(tmp_path / "new"), tmp_path / "key"
    data = filled.checkpointed(old, key, shared_agents, used_since=False)
    said = new("restore", "--key", key, "--agent", shared_agents[0].invite()).stdout
    assert b"one-cloud" in said
    assert filled.content(new.folder) == filled.content(old) == data


def test_a_local_volume_is_copied_and_never_taken_over(tmp_path: Path) -> None:
    old, key = tmp_path / "old", tmp_path / "key"
    data = filled.checkpointed(old, key, "local", used_since=False)
    assert b"destroy --volume" in Cli(tmp_path / "new")("restore", "--key", key).stdout
    assert not Volume.salvage(
        tmp_path / "new", tmp_path / "newer", passphrase=PASSPHRASE
    ).lost_blocks
    with pytest.raises(ValueError, match="all in its folder"):
        Volume.destroy(key, passphrase=PASSPHRASE)
    for folder in (old, tmp_path / "new"):
        Volume.destroy(folder, passphrase=PASSPHRASE)
        assert not folder.exists()
    assert b"it is gone" in Cli(tmp_path / "late")("restore", "--key", key, code=1).stderr
    assert filled.content(tmp_path / "newer") == data
