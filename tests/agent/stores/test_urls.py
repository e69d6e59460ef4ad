import subprocess
import sys
from pathlib import Path

import pytest

from tests.agent.stores.helpers import closing, fake_endpoint, refusal, run_async
from tests.support.emulators import AZURE_ACCOUNT, Location
from twinveil_agent.stores import ObjectMissingError, Range, StoreError, open_store


@pytest.mark.parametrize(
    "url",
    [
        "",
        "/a/folder",
        "gs://bucket",
        "file://relative/folder",
        "file://",
        "file:///",
        "file:///a%00b",
        "s3://",
        "s3://key:hunter2@bucket/prefix",
        "s3://bucket/a//b",
        "s3://bucket/../b",
        "azure://account",
        "azure://account/Capitals",
        "azure://account/container?sig=hunter2",
    ],
)
def test_bad_urls(url: str) -> None:
    with pytest.raises(StoreError) as caught:
        open_store(url)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "endpoint", ["127.0.0.1", "http://", "http://127.0.0.1:port", "http://me:hunter2@127.0.0.1"]
)
def test_bad_endpoints(endpoint: str) -> None:
    with pytest.raises(StoreError, match="an endpoint is") as caught:
        open_store("s3://bucket", endpoint=endpoint)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("url", ["s3://bucket", f"azure://{AZURE_ACCOUNT}/container"])
@run_async
async def test_opening_makes_no_request(url: str) -> None:
    with fake_endpoint(lambda _: refusal(500, "InternalError")) as (endpoint, requests):
        await open_store(url, endpoint=endpoint).close()
    assert requests == []


def test_without_the_sdks_disk_works_and_the_extras_are_named(tmp_path: Path) -> None:
    program = f"""
import sys
sys.modules.update(boto3=None, botocore=None, azure=None)
from twinveil_agent.stores import StoreError, open_store
for url in ({tmp_path.as_uri()!r}, "s3://bucket", "azure://account/container"):
    try:
        open_store(url)
    except StoreError as error:
        print(error)
"""
    aws, azure = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert "twinveil[aws]" in aws
    assert "twinveil[azure]" in azure


@run_async
async def test_prefixes_share_neither_objects_nor_cache(
    s3_bucket: Location, tmp_path: Path
) -> None:
    options = {"endpoint": s3_bucket.endpoint, "cache_dir": tmp_path, "cache_bytes": 2**20}
    async with closing(open_store(f"{s3_bucket.url}2/", **options)) as store:
        await store.create("key", b"x")
    async with closing(open_store(s3_bucket.url, **options)) as store:
        assert await store.sizes("") == {}
        with pytest.raises(ObjectMissingError):
            await store.read_ranges([Range("key", 0, 1)])
