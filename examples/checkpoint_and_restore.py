"""Get a volume back from its recovery file and its last checkpoint, without its folder's state."""

from pathlib import Path
from tempfile import TemporaryDirectory

from twinveil import Volume

PASSPHRASE = "only an example"


def main(scratch: Path) -> None:
    old, new, recovery_file = scratch / "old", scratch / "new", scratch / "recovery.txt"

    with Volume.create(old, size=2**16, agents="local", passphrase=PASSPHRASE) as volume:
        volume.pwrite(0, b"worth keeping")
        volume.checkpoint()  # a restore brings back what was written up to here
    # This is needed only once. Keep the file away from the machine.
    Volume.export_key(old, recovery_file, passphrase=PASSPHRASE)

    # The mishap. Local agents store inside the folder, so only the client's state is removed here.
    (old / "state.db").unlink()

    recovery = Volume.restore(recovery_file, new, passphrase=PASSPHRASE)
    # In local mode the result is always a copy under new keys, which needs its own recovery file.
    print("lost blocks:", len(recovery.lost_blocks))
    with Volume.open(new, passphrase=PASSPHRASE) as volume:
        print("restored:", volume.pread(0, 13).decode())


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
