"""Write, read and discard raw blocks, and find them again after closing the volume."""

from pathlib import Path
from tempfile import TemporaryDirectory

from twinveil import Volume

PASSPHRASE = "only an example"


def main(folder: Path) -> None:
    # "local" starts both agents on this machine. For real clouds, pass their two invites.
    with Volume.create(folder, size=2**20, agents="local", passphrase=PASSPHRASE) as volume:
        print(f"{volume.block_count} blocks of {volume.block_size} bytes")
        # Blocks that are passed in one call are fetched in parallel.
        volume.write_blocks({n: bytes([n]) * volume.block_size for n in (1, 2, 3)})
        volume.discard_block(2)
        volume.pwrite(50_000, b"any bytes, anywhere")

    with Volume.open(folder, passphrase=PASSPHRASE) as volume:
        print("first bytes:", [block[0] for block in volume.read_blocks([1, 2, 3])])
        print("at 50,000:", volume.pread(50_000, 19).decode())


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch, "volume"))
