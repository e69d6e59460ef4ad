"""The control socket of a command that holds a volume."""

import asyncio
import json
import stat
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.client.cli.helpers import PASSPHRASE, Cli
from tests.client.fleet.helpers import as_json, create, finish, writing
from tests.support.processes import running_agents
from twinveil import TwinveilError, Volume, VolumeLockedError
from twinveil.recovery.check import Check
from twinveil.service.control import wire
from twinveil.service.control.caller import ask_holder
from twinveil.service.control.holder import serving
from twinveil.service.requests import Checked, CheckLevels


def test_commands_reach_the_holder_of_a_deep_folder_and_keep_their_exit_codes(tmp_path):
    with running_agents(tmp_path, [None]) as agents:
        cli = create(tmp_path / ("deep " * 40) / "volume", agents)
        path = cli.folder / wire.SOCKET_FILE
        with writing(cli):
            pass  # killed, which leaves its socket behind
        assert path.is_socket()
        with Volume.open(cli.folder, passphrase=PASSPHRASE):
            cli("grow", "--size", "2MiB", code=11)

        with writing(cli) as process:
            Cli(cli.folder, "wrong")("grow", "--size", "4MiB", code=12)
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
            assert as_json(cli, "grow", "--size", 2**20 + 1)["size"] == 2**20 + 4096
            assert b"cannot shrink" in cli("grow", "--size", "1MiB", code=2).stderr
            assert as_json(cli, "checkpoint")["checkpoint_at"]
            assert as_json(cli, "check")["damage"] == []
            finish(process)
        cli("destroy", "--yes")
        assert not cli.folder.exists()


class SlowVolume:
    def __init__(self, path: Path):
        self.path = path
        self.asked, self.released, self.cancelled = (asyncio.Event() for _ in range(3))

    async def check(self):
        self.asked.set()
        try:
            await self.released.wait()
        except asyncio.CancelledError:
            self.cancelled.set()
            raise
        return Check(7, ())

    def status(self):
        return SimpleNamespace(contents="blocks")

    async def called(self):
        call = asyncio.create_task(ask_holder(self.path, PASSPHRASE, CheckLevels(), 60))
        await self.asked.wait()
        return call


def test_a_holder_that_succeeds_finishes_the_request_first(tmp_path):
    async def scenario():
        async with serving(volume := SlowVolume(tmp_path), PASSPHRASE):
            call = await volume.called()
            asyncio.get_running_loop().call_later(0.05, volume.released.set)
        assert await call == Checked(7, (), ())

    asyncio.run(scenario())


def test_a_holder_that_fails_tells_its_caller_and_removes_the_socket(tmp_path):
    async def scenario():
        with pytest.raises(RuntimeError):
            async with serving(volume := SlowVolume(tmp_path), PASSPHRASE):
                call = await volume.called()
                raise RuntimeError
        with pytest.raises(TwinveilError, match="ended before it answered"):
            await call

    asyncio.run(scenario())
    assert not list(tmp_path.iterdir())


def test_a_caller_that_hangs_up_cancels_its_request(tmp_path):
    async def scenario():
        async with serving(volume := SlowVolume(tmp_path), PASSPHRASE):
            (await volume.called()).cancel()
            await volume.cancelled.wait()

    asyncio.run(scenario())


def test_bad_requests_are_refused_and_the_holder_goes_on(tmp_path):
    async def exchange(make_frame):
        with wire.socket_address(tmp_path) as address:
            reader, writer = await asyncio.open_unix_connection(address)
        greeting = json.loads(await wire.receive(reader, 1000))
        salt, challenge = (bytes.fromhex(greeting[x]) for x in ("salt", "challenge"))
        frames.append(make_frame(salt, challenge))
        await wire.send(writer, frames[-1])
        reply = json.loads(await wire.receive(reader, 1000))
        writer.close()
        return reply.get("exit_code", 0)

    def proven(body):
        return lambda salt, x: wire.proof(wire.derive_key(PASSPHRASE, salt), x, body) + body

    async def scenario():
        async with serving(volume := SlowVolume(tmp_path), PASSPHRASE):
            volume.released.set()
            assert await exchange(lambda *_: bytes(wire.MOST_REQUEST_BYTES + 1)) == 2
            assert await exchange(lambda *_: b"") == 12
            assert await exchange(proven(b'{"name": "Destroy", "fields": {}}')) == 2
            assert await exchange(proven(b'{"name": "CheckLevels", "fields": {}}')) == 0
            assert await exchange(lambda *_: frames[-1]) == 12  # a proof is good only once

    frames = []
    asyncio.run(scenario())


def test_a_holder_of_another_release_counts_as_a_lock(tmp_path):
    async def greet(_, writer):
        await wire.send(writer, json.dumps({"version": wire.VERSION + 1}).encode())
        writer.close()

    async def scenario():
        with wire.socket_address(tmp_path) as address:
            async with await asyncio.start_unix_server(greet, address):
                await ask_holder(tmp_path, PASSPHRASE, CheckLevels(), 60)

    with pytest.raises(VolumeLockedError, match="another release"):
        asyncio.run(scenario())
