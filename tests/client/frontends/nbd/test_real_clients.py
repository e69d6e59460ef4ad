"""libnbd, QEMU, fio and ext4 against the command."""

import contextlib
import json
import random
from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.client.frontends.nbd.mounting import as_file, drivers, e2fs, mounted
from tests.client.frontends.nbd.serving import served, tool
from tests.client.frontends.nbd.volumes import PASSPHRASE, create


@pytest.fixture
def uri(volume: Path, path: Path) -> Iterator[str]:
    with served(volume, PASSPHRASE, "--socket", path) as server:
        yield server.uri
        server.stop()


def sparse_image(file: Path, seed: int) -> Path:
    """It has holes, so that the clients send zero writes."""
    generator = random.Random(seed)
    with file.open("wb") as image:
        image.truncate(2**22)
        for _ in range(8):
            image.seek(generator.randrange(2**22 - 200_000))
            image.write(generator.randbytes(200_000))
    return file


def test_nbdinfo_over_a_port(volume: Path) -> None:
    with served(volume, PASSPHRASE, "--port", 0) as server:
        found = json.loads(tool("nbdinfo", "--json", "--list", server.uri))
        server.stop()
    (export,) = found["exports"]
    assert found["protocol"] == "newstyle-fixed"
    assert (export["export-size"], export["is_read_only"]) == (2**22, False)
    assert all(export[f"can_{x}"] for x in ("flush", "fua", "trim", "zero", "multi_conn"))
    hints = [export[f"block_size_{x}"] for x in ("minimum", "preferred", "maximum")]
    assert hints == [1, 4096, 2**25]


def test_nbdcopy_and_qemu_img_read_what_the_other_wrote(uri: str, tmp_path: Path) -> None:
    first, second = sparse_image(tmp_path / "first", 1), sparse_image(tmp_path / "second", 2)
    tool("nbdcopy", "--flush", first, uri)
    tool("qemu-img", "compare", "-f", "raw", "-F", "raw", first, uri)
    tool("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", second, uri)
    tool("nbdcopy", uri, tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == second.read_bytes()


def test_fio_verifies_unaligned_random_writes(uri: str, tmp_path: Path) -> None:
    job = "--name=verify --ioengine=nbd --rw=randwrite --bsrange=1536-24576 --size=2M --iodepth=32"
    checks = "--fsync=32 --verify=crc32c --verify_fatal=1 --output-format=json --output=report"
    tool("fio", *job.split(), f"--uri={uri}", *checks.split(), cwd=tmp_path)
    report = (tmp_path / "report").read_text()
    (result,) = json.loads(report[report.index("{") :])["jobs"]
    assert result["error"] == 0
    assert result["read"]["io_bytes"] == result["write"]["io_bytes"] > 2**20


def make_tree(root: Path) -> Path:
    generator = random.Random(3)
    for number in range(40):
        file = root / f"folder {number % 4}" / f"file {number}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(generator.randbytes(generator.choice([0, 10, 5000, 60_000])))
    (root / "link").symlink_to("folder 1/file 1")
    return root


def test_ext4_survives_a_killed_server(volume: Path, path: Path, tmp_path: Path) -> None:
    tree, image = make_tree(tmp_path / "source" / "tree"), tmp_path / "image"
    mkfs = [e2fs("mke2fs"), "-q", "-F", "-t", "ext4", "-b", 1024, "-E", "nodiscard"]
    with served(volume, PASSPHRASE, "--socket", path) as server:
        if not drivers():
            tool(*mkfs, "-d", tree.parent, image, "4M")
            tool("nbdcopy", "--flush", image, server.uri)
        else:
            with as_file(server.uri, tmp_path / "device") as disk:
                tool(*mkfs, disk)
                with mounted(drivers()[0], disk, tmp_path / "mount") as mount:
                    tool("cp", "-r", tree, mount)
                    if drivers()[0] == "kernel":  # fuse2fs has no journal, and must unmount first
                        tool("sync", "--file-system", mount)
                        server.kill()
                if server.process.poll() is None:
                    tool("sync", disk)
        server.kill()

    assert path.is_socket()
    with served(volume, PASSPHRASE, "--socket", path) as server:
        with contextlib.ExitStack() as stack:
            if drivers():
                image = stack.enter_context(as_file(server.uri, tmp_path / "device"))
            else:
                image.unlink()
                tool("nbdcopy", server.uri, image)
            tool(e2fs("e2fsck"), "-p", "-E", "journal_only", image)
            tool(e2fs("e2fsck"), "-f", "-n", image)
            tool(e2fs("debugfs"), "-R", "rdump tree .", image, cwd=tmp_path)
        server.stop()
    tool("diff", "-r", "--no-dereference", tree, tmp_path / "tree")


@pytest.mark.parametrize(
    ("blocks", "block_size", "clouds"), [(1, 1025, 1), (1, 2**20 - 1, 2), (200, 1500, 2)]
)
def test_a_volume_that_ends_within_a_sector(
    nbd_agents, path: Path, tmp_path: Path, blocks: int, block_size: int, clouds: int
) -> None:
    size, back = blocks * block_size, tmp_path / "back"
    volume = create(tmp_path / "volume", nbd_agents[:clouds], size, block_size)
    first, second = tmp_path / "first", tmp_path / "second"
    first.write_bytes(random.Random(1).randbytes(size))
    second.write_bytes(random.Random(2).randbytes(size))
    convert = ("timeout", "-s", "KILL", 60, "qemu-img", "convert", "-f", "raw", "-O", "raw")
    with served(volume, PASSPHRASE, "--socket", path) as server:
        uri = server.uri
        assert int(tool("nbdinfo", "--size", uri)) == size
        tool("nbdcopy", first, uri)
        tool(*convert, uri, back)
        assert back.read_bytes() == first.read_bytes() + bytes(-size % 512)
        tool(*convert, "-n", second, uri)
        with pytest.raises(RuntimeError, match="No space left"):
            tool("qemu-io", "-f", "raw", "-c", f"write -P 7 {size - 1} 2", uri)
        tool("qemu-io", "-f", "raw", "-c", f"write -z {size - 1} 2", uri)
        expected = second.read_bytes()[:-1] + b"\0"
        tool("nbdcopy", uri, tmp_path / "copy")
        assert (tmp_path / "copy").read_bytes() == expected
        if drivers():
            with as_file(uri, tmp_path / "device") as disk:
                assert disk.read_bytes() == expected
        server.stop()
