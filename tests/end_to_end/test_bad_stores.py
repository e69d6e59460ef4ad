"""`init` names what is wrong with an agent's store."""

import http.client
import threading
from collections.abc import Iterator
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.client.cli.helpers import Cli
from tests.support.emulators import Moto
from tests.support.processes import AgentProcess


class Gateway(ThreadingHTTPServer):
    """Stands before moto, which itself checks no permission and always honours ranges."""

    upstream = ""
    read_only = False
    ignores_ranges = False


class Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Gateway

    def forward(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.read_only and self.command == "PUT":
            return self.answer(403, {}, b"<Error><Code>AccessDenied</Code></Error>")
        del self.headers["Expect"]
        if self.server.ignores_ranges:
            del self.headers["Range"]
        connection = http.client.HTTPConnection(self.server.upstream)
        connection.request(self.command, self.path, body, dict(self.headers))
        reply = connection.getresponse()
        self.answer(reply.status, {k.lower(): v for k, v in reply.getheaders()}, reply.read())
        return connection.close()

    def answer(self, status: int, headers: dict[str, str], body: bytes) -> None:
        self.send_response_only(status)
        for name, value in ({"content-length": str(len(body))} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward


@pytest.fixture
def gateway(moto: Moto) -> Iterator[Gateway]:
    with Gateway(("127.0.0.1", 0), Forwarder) as server:
        server.upstream = moto.endpoint.removeprefix("http://")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_init_names_no_permission_no_ranges_and_no_bucket(
    tmp_path: Path, moto: Moto, gateway: Gateway
) -> None:
    bucket = replace(moto.new_bucket(), endpoint=f"http://127.0.0.1:{gateway.server_port}")
    cli = Cli(tmp_path / "volume")
    with AgentProcess(tmp_path / "agent", bucket) as agent:
        invite = agent.invite()

        def complaint() -> str:
            said = cli("init", "--size", "1M", "--agent", invite, code=1).stderr.decode()
            assert agent.address in said and not cli.folder.exists()
            return said

        gateway.read_only = True
        assert "no permission" in complaint()
        gateway.read_only, gateway.ignores_ranges = False, True
        assert "range" in complaint()
        for entry in moto.client.list_objects_v2(Bucket=bucket.name)["Contents"]:
            moto.client.delete_object(Bucket=bucket.name, Key=entry["Key"])
        moto.client.delete_bucket(Bucket=bucket.name)
        assert "no such bucket" in complaint()
