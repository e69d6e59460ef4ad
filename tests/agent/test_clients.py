"""Invites, quotas and revocation, against an agent that keeps running."""

import json
import shutil
import time

import pytest

from tests.agent.helpers import ADMIN, PASSPHRASE, create, metric, stored
from tests.support.processes import AgentProcess, wait_until
from twinveil import AgentRefusedError, Volume
from twinveil_agent.accounts import clients
from twinveil_agent.accounts.registry import StoredInvite
from twinveil_agent.cli.clients import _print_table


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with AgentProcess(tmp_path_factory.mktemp("agent"), settings=ADMIN) as agent:
        yield agent


@pytest.fixture
def admin(cli, agent):
    return lambda *arguments, **options: cli(*arguments, "--config", agent.config, **options)


def listed(admin, label):
    return next(
        x for x in json.loads(admin("clients", "list", "--json").out) if x["label"] == label
    )


def test_an_invite_works_once_and_only_in_time(admin, tmp_path):
    invite = admin("invite").out
    create(tmp_path / "v", f"{invite[:40]}\r\n{invite[40:]}").close()
    with pytest.raises(AgentRefusedError, match="has been used"):
        create(tmp_path / "w", invite)
    with pytest.raises(AgentRefusedError, match="has expired"):
        create(tmp_path / "w", admin("invite", "--expires", "0.000001s").out)


def test_a_quota_binds_creating_and_growing_but_not_use(admin, tmp_path):
    invite = admin("invite", "--label", "Zoë's laptop", "--quota", "256k").out
    with pytest.raises(AgentRefusedError, match="quota is 256 KiB"):
        create(tmp_path / "v", invite, size=2**19)
    with create(tmp_path / "v", invite) as volume:
        with pytest.raises(AgentRefusedError, match="quota"):
            volume.grow(2**19)
        assert admin("clients", "quota", "Zoë's laptop", "512KiB").code == 0
        volume.grow(2**19)
        volume.pwrite(0, b"x" * 2**18)
        volume.settle()
    client = listed(admin, "Zoë's laptop")
    assert client["quota_bytes"] == client["volumes"][0]["size_bytes"] == 2**19
    assert client["volumes"][0]["stored_bytes"] > 0
    assert "Zoë's laptop" in admin("clients", "list").out
    assert "cannot grow" in admin("clients", "quota", client["name"][:8], "0").err
    with Volume.open(tmp_path / "v", passphrase=PASSPHRASE) as volume:
        assert volume.pread(0, 2) == b"xx"
    assert "unlimited" in admin("clients", "quota", client["name"], "default").out


def test_revoking_ends_an_open_session_and_spares_others(admin, agent, tmp_path, monkeypatch):
    with create(tmp_path / "kept", admin("invite", "--label", "kept").out) as kept:
        kept.pwrite(0, b"k" * 2**18)
        with create(tmp_path / "v", admin("invite", "--label", "gone").out) as volume:
            volume.pwrite(0, b"x" * 2**18)
            volume.settle()
            name = listed(admin, "gone")["name"]
            assert admin("clients", "revoke", "gone", "--delete-data").code == 2
            assert admin("clients", "revoke", "gone", "--delete-data", typed="y\n").code == 1
            assert not listed(admin, "gone")["revoked"]
            assert admin("clients", "revoke", "gone").code == 0
            wait_until(lambda: metric(agent, "sessions") == 1, "the session to end")
            with pytest.raises(AgentRefusedError, match="revoked"):
                volume.read_block(0)
        with pytest.raises(AgentRefusedError, match="revoked"):
            Volume.open(tmp_path / "v", passphrase=PASSPHRASE)
        assert listed(admin, "gone")["volumes"][0]["stored_bytes"] > 0

        monkeypatch.setattr(clients, "EXPULSION_SECONDS", 0)  # the session has ended already
        assert admin("clients", "revoke", "gone", "--delete-data", typed=name[:12] + "\n").code == 0
        assert not [x for x in (agent.store / "data" / name).rglob("*") if x.is_file()]
        assert listed(admin, "gone")["revoked"]
        assert not listed(admin, "gone")["volumes"]
        assert kept.pread(0, 2**18) == b"k" * 2**18


def test_data_that_another_agent_serves_is_not_deleted(admin, agent, tmp_path):
    create(tmp_path / "v", admin("invite", "--label", "shared").out).close()
    shutil.copytree(agent.store / "agents/agent", agent.store / "agents/twin")
    try:
        refused = admin("clients", "revoke", "shared", "--delete-data", "--yes")
        assert (refused.code, "twin" in refused.err) == (1, True)
        assert "still serve it: twin" in admin("clients", "revoke", "shared").err
    finally:
        shutil.rmtree(agent.store / "agents/twin")


def test_a_name_must_fit_exactly_one_client(admin, tmp_path):
    for folder in "vw":
        create(tmp_path / folder, admin("invite", "--label", "twice").out).close()
    assert "several clients" in admin("clients", "revoke", "twice").err
    for name in ("", "nobody", "../identity"):
        assert "there is no client" in admin("clients", "revoke", name).err


def test_invites_are_deleted_a_day_after_they_expire(admin, agent):
    def invite_expired(label, hours):
        admin("invite", "--label", label)
        folder = agent.store / "agents/agent/invites"
        path = next(x for x in folder.iterdir() if stored(x, StoredInvite).label == label)
        expires_at = time.time() - hours * 3600
        path.write_bytes(StoredInvite(label="", quota_bytes=None, expires_at=expires_at).encode())
        return path

    recent, old = invite_expired("recent", 1), invite_expired("old", 25)
    admin("invite")
    assert not old.exists()
    old = invite_expired("old", 25)
    agent.restart()
    wait_until(lambda: not old.exists(), "the agent to delete the invite")
    assert recent.exists()


def test_the_table_shows_labels_as_typed_and_in_line_on_any_terminal(monkeypatch, capsys):
    for name, value in {"COLUMNS": "20", "FORCE_COLOR": "1", "TERM": "dumb"}.items():
        monkeypatch.setenv(name, value)
    client = {"name": "a" * 32, "revoked": False, "enrolled_at": "2026-01-05T09:30:00Z"}
    client |= {"quota_bytes": None, "volumes": []}
    _print_table([client | {"label": x} for x in ("[/b] :cat:", "東京", "")])
    assert capsys.readouterr().out.splitlines() == [
        "NAME          LABEL       STATE   ENROLLED    QUOTA      VOLUMES  SIZE  STORED",
        "aaaaaaaaaaaa  [/b] :cat:  active  2026-01-05  unlimited  0        0 B   0 B",
        "aaaaaaaaaaaa  東京        active  2026-01-05  unlimited  0        0 B   0 B",
        "aaaaaaaaaaaa  -           active  2026-01-05  unlimited  0        0 B   0 B",
    ]
