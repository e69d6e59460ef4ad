"""`twinveil attach`"""

from twinveil.cli.options import recovery_file
from twinveil.cli.settings import Settings
from twinveil.cli.shared import recovery_files
from twinveil_protocol.support.human import printable


def attach(
    settings: Settings, key: recovery_files.Key, address: recovery_files.Addresses = None
) -> None:
    """Take the volume over on this machine, in a new folder or an out-of-date one."""
    from twinveil import Volume

    folder, addresses = settings.folder(), recovery_files.moves(address)
    key_file, passphrase = recovery_file(key), settings.passphrase()
    with Volume.attach(
        key_file, folder, passphrase=passphrase, addresses=addresses, timeout=settings.timeout
    ) as volume:
        status = volume.status()
        volume.close(check=True)
    settings.report(
        status,
        f"The volume is now in {printable(str(folder))}. Any other folder of it is out of date, "
        "until `twinveil attach` is run there.",
    )
