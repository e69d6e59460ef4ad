"""`twinveil serve` on a new volume with local agents, for the experiments on S3."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import boto3
from botocore.config import Config

from twinveil import Volume

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

BUCKET = "bench"
_PASSPHRASE = "bench"
_COMMAND = (sys.executable, "-m", "twinveil")


@dataclass(frozen=True)
class Gateway:
    folder: Path  # in which the volume is, and commands run
    pid: int
    s3: "S3Client"


def _environment(folder: Path) -> dict[str, str]:
    given = {"TWINVEIL_VOLUME": str(folder / "volume"), "TWINVEIL_PASSPHRASE": _PASSPHRASE}
    return {**os.environ, **given}


def twinveil(folder: Path, *arguments: str) -> bytes:
    return subprocess.check_output([*_COMMAND, *arguments], cwd=folder, env=_environment(folder))


@contextlib.contextmanager
def gateway(work: Path, size_bytes: int, block_size: int, connections: int) -> Iterator[Gateway]:
    with tempfile.TemporaryDirectory(dir=work) as name:
        folder = Path(name)
        Volume.create(
            folder / "volume",
            size_bytes,
            block_size,
            agents="local",
            passphrase=_PASSPHRASE,
            mirror=False,
        ).close()
        key = json.loads(twinveil(folder, "users", "add", "bench", "--json"))
        command = [*_COMMAND, "serve", "--s3", "127.0.0.1:0", "--json", "--log-level", "warning"]
        with subprocess.Popen(command, env=_environment(folder), stdout=subprocess.PIPE) as process:
            try:
                s3 = boto3.client(
                    "s3",
                    "us-east-1",
                    endpoint_url=json.loads(next(process.stdout or iter([b""])))["url"],
                    aws_access_key_id=key["access_key_id"],
                    aws_secret_access_key=key["secret_access_key"],
                    config=Config(
                        max_pool_connections=connections, retries={"total_max_attempts": 1}
                    ),
                )
                s3.create_bucket(Bucket=BUCKET)
                yield Gateway(folder, process.pid, s3)
            finally:
                process.terminate()
