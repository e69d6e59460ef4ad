"""The default cluster, from plain scripts: it starts, is shared, and leaves nothing behind."""

import subprocess
import sys

import psutil

from tests.cluster.rig import PASSPHRASE
from tests.support.processes import clean_environment, wait_until

CREATES = f"""
import sys
from twinveil.cluster import ClusterVolume
volume = ClusterVolume.create("v", size=2**18, shards=2, agents="local", passphrase={PASSPHRASE!r})
volume.pwrite(4090, b"across two blocks")
print("ready", flush=True)
sys.stdin.readline()
"""
READS = f"""
from twinveil.cluster import ClusterVolume
volume = ClusterVolume.open("v", passphrase={PASSPHRASE!r})
print(volume.pread(4090, 17), volume.status().shards[0].worker.rpartition(':')[0])
"""
WITHOUT_DASK = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
import twinveil
from twinveil.cluster import ClusterVolume
try:
    ClusterVolume.create("v", size=2**18, shards=2, agents="local", passphrase="p")
except twinveil.TwinveilError as error:
    print(error)
"""


def script(folder, text):
    (folder / "script.py").write_text(text)
    return subprocess.Popen(
        [sys.executable, "-W", "error::ResourceWarning", "script.py"],
        cwd=folder,
        env=clean_environment() | {"MARK": str(folder), "OPENBLAS_NUM_THREADS": "1"},
        text=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
    )


def started_by_scripts(folder):
    everyone = psutil.process_iter(["environ", "cmdline"])
    return [x for x in everyone if (x.info["environ"] or {}).get("MARK") == str(folder)]


def test_a_missing_extra_is_named(tmp_path):
    shown, errors = script(tmp_path, WITHOUT_DASK).communicate()
    assert "pip install 'twinveil[cluster]'" in shown and not errors
    assert not (tmp_path / "v").exists()


def test_scripts_share_a_local_cluster_that_ends_with_the_last_of_them(tmp_path):
    with script(tmp_path, CREATES) as creator:
        try:
            assert creator.stdout.readline() == "ready\n", creator.stderr.read()
            processes = started_by_scripts(tmp_path)
            listening = [x for p in processes for x in p.net_connections() if x.status == "LISTEN"]
            assert {x.laddr.ip for x in listening} == {"127.0.0.1"}
            agents = [x for x in processes if "twinveil_agent" in x.info["cmdline"]]
            orphans = agents[0].parent().children()
            agents[0].parent().kill()
            reader = script(tmp_path, READS)
            assert reader.communicate() == ("b'across two blocks' tls://127.0.0.1\n", "")
            assert reader.returncode == 0
            assert len(agents) == 4 and not any(map(is_alive, orphans))
        finally:
            creator.kill()
    wait_until(lambda: not started_by_scripts(tmp_path), "the cluster to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
