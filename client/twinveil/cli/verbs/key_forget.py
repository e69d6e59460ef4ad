"""`twinveil key forget`"""

from twinveil.cli.settings import Settings
from twinveil.cli.terminal import keychain


def key_forget(settings: Settings) -> None:
    """Remove the passphrase from the system's keyring."""
    had = keychain.forget(settings.existing_folder())
    text = "Removed the passphrase from the keyring." if had else "The keyring did not have it."
    settings.report({"forgotten": had}, text)
