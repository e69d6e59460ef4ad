"""`twinveil key remember`"""

from twinveil.cli.settings import Settings
from twinveil.cli.terminal import keychain


def key_remember(settings: Settings) -> None:
    """Keep the passphrase in the system's keyring, so that it is not asked for."""
    from twinveil import Volume

    folder, passphrase = settings.existing_folder(), settings.passphrase(from_keyring=False)
    Volume.inspect(folder, passphrase=passphrase)  # a wrong one is never kept
    keychain.remember(folder, passphrase)
    settings.report({"remembered": True}, "The system's keyring now has the passphrase.")
