"""Runs an example as a user would: in a process of its own, through to its exit."""

import contextlib
import os
import signal
import subprocess
import sys

from tests.docs.examples import CHECKOUT
from tests.support.processes import clean_environment

PASSPHRASE = "example"


def run(command, home):
    """All that the command prints, with `home` as its home, working and temporary folder."""
    programs = [os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin", "/sbin"]
    env = clean_environment() | {
        "PATH": os.pathsep.join(programs),
        "HOME": str(home),
        "TMPDIR": str(home),
        "TWINVEIL_VOLUME": str(home / "volume"),
        "TWINVEIL_PASSPHRASE": PASSPHRASE,
    }
    if "key remember" in command[-1]:
        env["PYTHON_KEYRING_BACKEND"] = "tests.support.file_keyring.FileKeyring"
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), str(CHECKOUT)]))
    log = home / "log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=home,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert process.wait(280) == 0, log.read_text()
    finally:
        mounts = "nbdfuse" in command[-1] or "twinveil mount" in command[-1]
        for mount in (home / "files", home / "device") if mounts else ():
            subprocess.run(["fusermount3", "-u", "-z", mount], capture_output=True)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    return log.read_text()
