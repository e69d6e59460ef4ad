"""The install and start steps of the rendered boot script, against moto and Azurite.

`prepare` changes the machine, so it is never run here.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import socket
import sys
import zipfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distributions, version
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

from tests.infra import fake_systemctl
from tests.infra.tools import CHECKOUT, Done, fails, passes, plant, run, write_files
from tests.support.emulators import AZURE_ACCOUNT, Azurite, Moto
from tests.support.processes import wait_until
from twinveil import Volume

LOCK = CHECKOUT / "locks/twinveil.txt"
# Once `keep_dependencies` has run, a new environment borrows them and installs only the wheel.
PYTHON3 = """
[ -d "$BOOT_ROOT.kept" ] || exec {python} "$@"
{python} "$@" --without-pip && cd "$3"/lib/*/site-packages && echo "$BOOT_ROOT.kept" >kept.pth
"""


class Machine:
    """A VM's files in a scratch folder, with its addresses moved to loopback."""

    def __init__(self, root: Path, cloud_config: str, store_env: Mapping[str, str]) -> None:
        self.root = root
        self._cloud_config = re.sub(r"tv(store|wheel)[0-9a-f]{16}", AZURE_ACCOUNT, cloud_config)
        # Bound but not listening, so that nobody else is handed these ports.
        self._ports = [socket.socket(), socket.socket()]
        for port in self._ports:
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            port.bind(("127.0.0.1", 0))
        listen, admin = (f"127.0.0.1:{x.getsockname()[1]}" for x in self._ports)
        self._env = {
            **store_env,
            "BOOT_ROOT": str(root),
            "BOOT_FETCH_SECONDS": "0",
            "BOOT_READY_SECONDS": "90",
            "PATH": os.pathsep.join([f"{root}/bin", os.environ["PATH"]]),
            "PIP_COMPILE": "0",
            "TWINVEIL_AGENT_LISTEN": listen,
            "TWINVEIL_AGENT_ADDRESS": listen,
            "TWINVEIL_AGENT_ADMIN_LISTEN": admin,
            "TWINVEIL_AGENT_CACHE_DIR": f"{root}/cache",
        }
        self._lay_out()

    def _lay_out(self) -> None:
        write_files(self._cloud_config, self.root)
        python = shlex.quote(sys.executable)
        (self.root / "bin").mkdir()
        for name, line in {
            "python3": PYTHON3.format(python=python),
            "systemctl": f'exec {python} {shlex.quote(fake_systemctl.__file__)} "$@"',
            "journalctl": 'tail "$BOOT_ROOT/log"',
        }.items():
            (self.root / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
            (self.root / "bin" / name).chmod(0o755)

    def boot(self, *steps: str, **env: str) -> Done:
        script = self.root / "usr/local/sbin/twinveil-boot"
        return run(script, *steps, cwd=self.root, env=self._env | env)

    def keep_dependencies(self) -> None:
        (packages,) = self.root.glob("opt/twinveil/current/lib/*/site-packages")
        ours = shutil.ignore_patterns("twinveil*")
        shutil.copytree(packages, f"{self.root}.kept", ignore=ours, copy_function=os.link)

    def versions(self) -> set[str]:
        """Each dependency that is installed, as a lock names it."""
        (packages,) = self.root.glob("opt/twinveil/current/lib/*/site-packages")
        found = {canonicalize_name(x.name): x.version for x in distributions(path=[str(packages)])}
        assert "numpy" in found
        return {f"{x}=={found[x]}" for x in found.keys() - {"pip", "setuptools", "twinveil"}}

    def invite(self) -> str:
        program = self.root / "opt/twinveil/current/bin/twinveil-agent"
        config = self.root / "etc/twinveil/agent.toml"
        return passes(run(program, "invite", "--config", config, cwd=self.root, env=self._env))

    def kernels_logged(self) -> str:
        """What the agent said of its kernels when it last started."""
        return re.findall(r'"kernels": ?"(.*?)"', (self.root / "log").read_text())[-1]

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(self._ports[0].getsockname()) == 0

    @property
    def pid(self) -> int | None:
        return fake_systemctl.running_pid(self.root)

    def replace(self) -> Done:
        fake_systemctl.stop(self.root)
        shutil.rmtree(self.root)
        self._lay_out()
        return self.boot("install", "start")

    def close(self) -> None:
        fake_systemctl.stop(self.root)
        for port in self._ports:
            port.close()


def changed(wheel: bytes, name: str, text: str) -> bytes:
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(wheel)) as old, zipfile.ZipFile(result, "w") as new:
        assert name in old.namelist()
        for member in old.namelist():
            data = old.read(member)
            new.writestr(member, data + text.encode() if member == name else data)
    return result.getvalue()


@pytest.fixture
def machines(
    cloud_configs: dict[str, list[str]], moto: Moto, azurite: Azurite, tmp_path: Path
) -> Iterator[tuple[Machine, Machine]]:
    moto.client.create_bucket(Bucket="twinveil-mock")
    for container in ("store", "releases"):
        azurite.client.create_container(container)
    aws = Machine(tmp_path / "aws", cloud_configs["bucket"][0], moto.new_bucket().env)
    azure = Machine(tmp_path / "azure", cloud_configs["container"][0], azurite.new_container().env)
    with contextlib.closing(aws), contextlib.closing(azure):
        yield aws, azure


@pytest.mark.timeout(900)
def test_a_volume_outlives_an_upgrade_a_bad_release_and_its_vm(
    machines: tuple[Machine, Machine], moto: Moto, azurite: Azurite, tmp_path: Path
) -> None:
    aws, azure = machines
    build = (sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", ".", CHECKOUT)
    passes(run(*build, cwd=tmp_path, env={"CC": "false"}))  # as infra/deploy builds it
    wheel = next(tmp_path.glob("*.whl")).read_bytes()
    blob = azurite.client.get_blob_client("releases", "twinveil.whl")
    blob.upload_blob(wheel)
    moto.client.put_object(Bucket="twinveil-mock", Key="releases/twinveil.whl", Body=wheel)

    compilers = ("cc", "no-such-compiler")
    with ThreadPoolExecutor() as pool:
        for done in pool.map(lambda x, cc: x.boot("install", "start", CC=cc), machines, compilers):
            passes(done)
        invites = list(pool.map(Machine.invite, machines))
    data = os.urandom(20_000)
    with Volume.create(tmp_path / "volume", 2**20, agents=invites, passphrase="test") as volume:
        volume.pwrite(1000, data)
    moto.client.head_object(Bucket="twinveil-mock", Key="store/agents/aws-0/identity")
    assert "checksum: numpy" not in aws.kernels_logged()
    assert "not compiled" in azure.kernels_logged()

    for machine in machines:
        assert machine.versions() <= set(LOCK.read_text().split())

    aws.keep_dependencies()
    azure.keep_dependencies()
    first_pid = azure.pid
    passes(azure.boot("install", "start"))
    assert azure.pid == first_pid, "the same wheel is no reason to restart"
    assert list(azure.root.glob("opt/twinveil/current/lib/*/*/twinveil_checksum/native/*.so"))

    blob.delete_blob()
    fails(azure.boot("install", "start"), "cannot download")
    assert azure.pid == first_pid

    # The lock may well name the newest versions, so this shows that it is what decides.
    lock = f"twinveil-{version('twinveil')}.dist-info/extra_metadata/lock.txt"
    blob.upload_blob(changed(wheel, lock, "xxhash==0.1\n"))
    fails(azure.boot("install", "start"), "xxhash")
    assert azure.pid == first_pid

    blob.upload_blob(changed(wheel, "twinveil_agent/__init__.py", "\n1 / 0\n"), overwrite=True)
    fails(azure.boot("install", "start", BOOT_READY_SECONDS="1"), "the previous one is back")
    wait_until(azure.is_listening, "the previous release")

    blob.upload_blob(changed(wheel, "twinveil_agent/__init__.py", "\n# newer\n"), overwrite=True)
    with ThreadPoolExecutor() as pool:
        for job in (pool.submit(aws.replace), pool.submit(azure.boot, "install", "start")):
            passes(job.result())
    (installed,) = azure.root.glob("opt/twinveil/releases/*/lib/*/*/twinveil_agent/__init__.py")
    assert installed.read_text().endswith("# newer\n")
    assert "checksum: numpy" not in azure.kernels_logged()

    with Volume.open(tmp_path / "volume", passphrase="test") as volume:
        assert volume.pread(1000, len(data)) == data

    plant(aws.root / "etc/twinveil/environment", "MIB='2048'", "MIB='99999999'")
    fails(aws.boot("start"), "over half of this VM's")
