"""`--rate`, from the command line to the engine."""

import json
import signal

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from twinveil import Volume


@pytest.mark.parametrize("verb", [["serve", "--s3=127.0.0.1:0"], ["nbd", "--port=0"]], ids=str)
def test_a_server_that_nobody_calls_keeps_its_rate(verb, agents, tmp_path):
    cli, invites = Cli(tmp_path / "volume"), [agent.invite() for agent in agents]
    options = {"agents": invites, "passphrase": PASSPHRASE, "checkpoints": "manual"}
    Volume.create(cli.folder, 2**20, **options).close()
    with cli.started(*verb, "--rate=75") as server:
        assert server.stdout.readline().startswith(b"Serving")
        status = json.loads(cli("status", "--json").stdout)
        server.send_signal(signal.SIGTERM)
        assert server.wait() == 0
    assert status["rate"] == 75 and status["accesses"] > 0
