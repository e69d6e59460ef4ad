"""What the tests with real processes share."""

import contextlib
import json
import subprocess
from collections.abc import Iterator

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.support.processes import AgentProcess, wait_until
from twinveil import Volume


def create(folder, agents: list[AgentProcess], size: int = 2**20, **options) -> Cli:
    invites = [agent.invite() for agent in agents]
    Volume.create(folder, size, agents=invites, passphrase=PASSPHRASE, **options).close()
    return Cli(folder)


def as_json(cli: Cli, *arguments: object, code: int = 0):
    return json.loads(cli(*arguments, "--json", code=code).stdout)


@contextlib.contextmanager
def writing(cli: Cli) -> Iterator[subprocess.Popen[bytes]]:
    """`twinveil write -`, which holds the volume until its input ends."""
    path = cli.folder / "control.sock"

    def made_at() -> int | None:
        with contextlib.suppress(FileNotFoundError):
            return path.stat().st_ctime_ns
        return None

    stale = made_at()
    with cli.started("write", "-") as process:
        wait_until(lambda: made_at() not in (None, stale) or process.poll(), "the control socket")
        assert process.poll() is None, process.stderr.read()
        yield process


def finish(process: subprocess.Popen[bytes], data: bytes = b"") -> None:
    _, errors = process.communicate(data)
    assert (process.returncode, errors) == (0, b""), errors.decode()


def move(agent: AgentProcess) -> AgentProcess:
    """Kill an agent, and return one that will be the same agent on another port."""
    agent.kill()
    return AgentProcess(agent.folder.with_name(agent.folder.name + "-moved"), agent.store)
