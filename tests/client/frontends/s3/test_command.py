"""`serve` and `users`, as processes, on a real volume."""

import contextlib
import json

import pytest

from tests.agent.helpers import samples
from tests.client.cli.helpers import Cli
from tests.client.files.helpers import create, noise
from tests.client.frontends.s3.serving import Served, add_user, admin, read, refused


@pytest.fixture
def cli(tmp_path, file_agents):
    return Cli(create(tmp_path / "volume", file_agents, 2**21))


def test_from_a_new_user_to_a_clean_stop(cli, tmp_path):
    key = add_user(cli, "alice-the-user")
    cli("put", "-", "/my-bucket/by-put", input=b"from the shell")
    options = "--admin-listen", "127.0.0.1:0", "--log-level", "debug"
    with contextlib.closing(Served(cli, key, *options)) as served:
        s3 = served.client()
        assert [x["Name"] for x in s3.list_buckets()["Buckets"]] == ["my-bucket"]
        assert read(s3, "my-bucket", "by-put") == b"from the shell"
        s3.put_object(Bucket="my-bucket", Key="dir/by-s3", Body=noise(5000))
        with refused(404, "NoSuchKey"):
            read(s3, "my-bucket", "by-nobody")
        assert served.send("GET", "/my-bucket/by-put").status == 403
        assert (admin(served, "/healthz"), admin(served, "/readyz")) == (
            (200, "ok\n"),
            (200, "ready\n"),
        )
        metrics = admin(served, "/metrics")[1]
        log = served.stop()
    assert cli("cat", "/my-bucket/dir/by-s3").stdout == noise(5000)

    totals = {(x.name, *x.labels.values()): x.value for x in samples(metrics)}
    assert totals["twinveil_s3_requests_total", "GetObject"] == 2
    assert totals["twinveil_s3_errors_total", "NoSuchKey"] == 1
    assert totals["twinveil_s3_object_bytes_total", "in"] == 5000
    assert [x["event"] for x in log] == ["listening", "refused", "refused", "stopping", "stopped"]
    for secret in (*key, "alice", "my-bucket", "by-"):
        assert secret not in metrics + json.dumps(log)
