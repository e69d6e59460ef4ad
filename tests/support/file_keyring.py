"""A keyring in a file under HOME, so that no test's command reaches the developer's own."""

import json
from pathlib import Path

from keyring.backend import KeyringBackend


class FileKeyring(KeyringBackend):
    priority = 1

    @property
    def entries(self):
        path = Path.home() / "keyring.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def get_password(self, service, username):
        return self.entries.get(f"{service}/{username}")

    def set_password(self, service, username, password):
        entries = self.entries | {f"{service}/{username}": password}
        (Path.home() / "keyring.json").write_text(
            json.dumps({k: v for k, v in entries.items() if v})
        )

    def delete_password(self, service, username):
        self.set_password(service, username, None)
