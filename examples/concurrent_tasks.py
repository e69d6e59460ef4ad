"""Share one volume among asyncio tasks. Their accesses overlap, and hide each other's latency."""

import asyncio
from pathlib import Path
from tempfile import TemporaryDirectory

from twinveil import AsyncVolume

PASSPHRASE = "only an example"


async def square(volume: AsyncVolume, number: int) -> int:
    """Store a square in a block of its own, and read it back."""
    await volume.write_block(number, (number**2).to_bytes(volume.block_size))
    return int.from_bytes(await volume.read_block(number))


async def main(folder: Path) -> None:
    async with AsyncVolume.create(folder, 2**20, agents="local", passphrase=PASSPHRASE) as volume:
        print("squares:", await asyncio.gather(*(square(volume, n) for n in range(8))))
        # This count, and when the accesses happened, is what the clouds learn.
        print("accesses:", volume.stats().accesses)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch, "volume")))
