"""The wheel on the oldest and on the newest versions that it allows, of Python too.

`make check-ranges` runs this. The test of an extra has that extra alone installed.
"""

import contextlib
import json
import os
import random
import re
import shutil
import socket
import subprocess

import boto3
import pytest

from tests.install.declared import CHECKOUT, USERS_EXTRAS, lower_bounds
from tests.install.installed import Installed

ALL_HELP = """
import sys, typer
from twinveil import cli
from twinveil_agent import cli as agent

def show(root, command, words):
    assert root([*words, "--help"], prog_name=sys.argv[1], standalone_mode=False) == 0
    for word, inner in getattr(command, "commands", {}).items():
        show(root, inner, [*words, word])

app = cli.build(cli.TASKS, cli.GROUPS) if sys.argv[1] == "twinveil" else agent._build()
root = typer.main.get_command(app)
show(root, root, [])
"""
FSSPEC = """
import fsspec, sys
with fsspec.filesystem("twinveil") as files:
    files.put(sys.argv[1], "/fsspec", recursive=True)
    files.get("/fsspec", sys.argv[2], recursive=True)
"""
CLUSTER = """
from twinveil.cluster import ClusterVolume
with ClusterVolume.create("wide", size=2**20, shards=2, agents="local", passphrase="x") as volume:
    volume.pwrite(4000, b"hello" * 2000)
    assert volume.pread(4000, 10_000) == b"hello" * 2000
    print(len(volume.status().shards), "shards")
"""


@pytest.fixture(scope="module", params=["oldest", "newest"])
def installed(request, tmp_path_factory):
    python = os.environ[f"{request.param.upper()}_PYTHON"]
    pins = lower_bounds() if request.param == "oldest" else []
    installed = Installed(tmp_path_factory.mktemp(request.param), python, pins)
    installed.install()
    installed("twinveil", "init", "--size", "4MiB", "--local")
    return installed


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    tree = tmp_path_factory.mktemp("tree") / "tree"
    shutil.copytree(CHECKOUT / "examples", tree, ignore=shutil.ignore_patterns("__pycache__"))
    (tree / "a b/ü+ß").mkdir(parents=True)
    (tree / "a b/ü+ß/large").write_bytes(random.Random(1).randbytes(100_000))
    (tree / "a b/empty").touch(0o700)
    os.utime(tree / "a b/empty", (1_400_000_000, 1_500_000_000))
    return tree


def contents(folder):
    return {str(x.relative_to(folder)): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def times(folder):
    return {name: (folder / name).stat().st_mtime_ns for name in contents(folder)}


def test_every_extra_has_a_test():
    for extra in USERS_EXTRAS:
        assert f"test_the_extra_{extra}" in globals()


@pytest.mark.parametrize(("program", "verb"), [("twinveil", "put"), ("twinveil-agent", "invite")])
def test_the_help_of_every_verb(installed, program, verb):
    installed.install()
    assert verb in installed(program, "--help")
    assert f"Usage: {program} {verb} [OPTIONS]" in installed("python", "-c", ALL_HELP, program)


def test_the_command(installed, tree, tmp_path):
    installed.install()
    installed("twinveil", "put", "-r", tree, "/command")
    installed("twinveil", "get", "-r", "/command", tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)
    installed("twinveil", "sync", "--down", "--exclude", "*.py", "/command", tmp_path / "some")
    assert contents(tmp_path / "some") == {
        name: data for name, data in contents(tree).items() if not name.endswith(".py")
    }
    installed("twinveil", "check")


def test_the_gateway(installed, tree):
    installed.install()
    with installed.serving("twinveil", "serve", "--s3", "127.0.0.1:0", ready="Serving") as said:
        key = json.loads(installed("twinveil", "users", "add", "alice", "--json"))
        s3 = boto3.client(
            "s3",
            endpoint_url=re.search(r"http://127\.0\.0\.1:\d+", said)[0],
            aws_access_key_id=key["access_key_id"],
            aws_secret_access_key=key["secret_access_key"],
        )
        with contextlib.closing(s3):
            s3.create_bucket(Bucket="gateway")
            for name, data in contents(tree).items():
                s3.put_object(Bucket="gateway", Key=name, Body=data)
            names = [x["Key"] for x in s3.list_objects_v2(Bucket="gateway")["Contents"]]
            back = {x: s3.get_object(Bucket="gateway", Key=x)["Body"].read() for x in names}
    assert back == contents(tree)


def test_the_extra_mount(installed, tree, tmp_path):
    installed.install("mount")
    (folder := tmp_path / "mounted").mkdir()
    with installed.serving("twinveil", "mount", folder, ready="Mounted on"):
        subprocess.run(["cp", "-rp", tree, folder / "mount"], check=True)
    with installed.serving("twinveil", "mount", folder, ready="Mounted on"):  # with cold caches
        assert contents(folder / "mount") == contents(tree)
        assert times(folder / "mount") == times(tree)


def test_the_extra_fsspec(installed, tree, tmp_path):
    installed.install("fsspec")
    installed("python", "-c", FSSPEC, tree, tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)


def test_the_extra_keyring(installed, tmp_path):
    installed.install("keyring")
    shutil.copy(CHECKOUT / "tests/support/file_keyring.py", tmp_path)
    keyring = {"PYTHONPATH": str(tmp_path), "PYTHON_KEYRING_BACKEND": "file_keyring.FileKeyring"}
    passphrase = installed.env["TWINVEIL_PASSPHRASE"]
    installed("twinveil", "key", "remember", **keyring)
    assert passphrase in (installed.folder / "keyring.json").read_text()
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(installed.env, "TWINVEIL_PASSPHRASE")
        installed("twinveil", "ls", **keyring)
    installed("twinveil", "key", "forget", **keyring)


def test_the_extra_placement(installed):
    installed.install("placement")
    assert "Nothing needs to move" in installed("twinveil", "rebalance")


def test_the_extra_cluster(installed):
    installed.install("cluster")
    assert installed("python", "-c", CLUSTER) == "2 shards\n"


def test_the_extra_aws(installed, moto, tree, tmp_path):
    installed.install("aws")
    store_and_return(installed, moto.new_bucket(), tree, tmp_path)


def test_the_extra_azure(installed, azurite, tree, tmp_path):
    installed.install("azure")
    store_and_return(installed, azurite.new_container(), tree, tmp_path)


def store_and_return(installed, store, tree, folder):
    """Through one agent on that store, which is restarted without its cache."""
    config = ("--config", folder / "agent.toml")
    env = {**store.env, "TWINVEIL_VOLUME": str(folder / "volume")}
    with socket.socket() as port:  # bound but not listening, so that nobody else is handed it
        port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port.bind(("127.0.0.1", 0))
        options = ("--store", store.url, "--endpoint", store.endpoint)
        options += ("--listen", f"127.0.0.1:{port.getsockname()[1]}")
        options += ("--cache-dir", folder / "cache")
        invite = installed("twinveil-agent", "init", *config, *options, **env).strip()
        with installed.serving("twinveil-agent", "run", *config, ready="listening", **env):
            installed("twinveil", "init", "--size", "256KiB", "--agent", invite, **env)
            installed("twinveil", "put", tree / "README.md", "/", **env)
        shutil.rmtree(folder / "cache")
        with installed.serving("twinveil-agent", "run", *config, ready="listening", **env):
            back = installed("twinveil", "cat", "/README.md", **env)
            installed("twinveil", "destroy", "--yes", **env)  # which deletes in batches
    assert back == (tree / "README.md").read_text()
