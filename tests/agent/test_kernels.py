"""An agent says which kernels it uses, and works with a client that uses others."""

import random

from tests.agent.helpers import command, create, events
from tests.support.processes import running_agents
from twinveil_checksum.native.choice import VARIABLE, usable


def test_native_agents_log_their_kernels_and_serve_a_client_on_numpy(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, "numpy")
    data = random.Random(3).randbytes(2**18)
    with running_agents(tmp_path) as agents:
        with create(tmp_path / "volume", *(agent.invite() for agent in agents)) as volume:
            volume.pwrite(0, data)
            assert volume.pread(0, len(data)) == data
        for agent in agents:
            (line,) = events(agent, "listening")
            assert line["kernels"].startswith(f"checksum: {next(iter(usable()[0]))}, pads: ")


def test_an_unknown_kernel_stops_the_agent_at_its_start(tmp_path):
    settings = {"STORE": (tmp_path / "store").as_uri(), "LISTEN": "127.0.0.1:0"}
    env = {f"TWINVEIL_AGENT_{name}": value for name, value in settings.items()}
    done = command("run", env=env | {VARIABLE: "avx3"}, cwd=tmp_path, timeout=120)
    assert done.returncode == 2
    assert "TWINVEIL_KERNELS names 'avx3'" in done.stderr
