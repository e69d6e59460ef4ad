"""Real mounts, by the real command. Each is unmounted whatever happens."""

import contextlib
import json
import os
import signal
import subprocess

from tests.client.cli.helpers import Cli


def is_mounted(folder):
    """Even if its process is dead."""
    with open("/proc/self/mounts", "rb") as mounts:
        return b" %s " % os.fsencode(folder).replace(b" ", rb"\040") in mounts.read()


class Mount:
    def __init__(self, volume, folder):
        self.cli, self.folder = Cli(volume), folder
        self._running = contextlib.ExitStack()
        folder.mkdir()

    def start(self, *options):
        started = self.cli.started("mount", self.folder, "--json", *options)
        self.process = self._running.enter_context(started)
        line = self.process.stdout.readline()
        assert line, self.process.stderr.read().decode()
        while not line.rstrip().endswith(b"}"):
            line += self.process.stdout.readline()
        assert json.loads(line) == {"path": str(self.folder), "read_only": "--read-only" in options}
        return self.folder

    def stop(self, number=signal.SIGTERM, code=0):
        """Returns its warnings."""
        self.process.send_signal(number)
        _, errors = self.process.communicate(timeout=120)
        assert (self.process.returncode, is_mounted(self.folder)) == (code, False), errors.decode()
        return errors.decode()

    def kill(self):
        """It leaves a dead mount, which the next `start` must clear."""
        self._running.close()

    def close(self):
        self._running.close()
        if is_mounted(self.folder):
            subprocess.run(["fusermount3", "-u", "-z", self.folder], check=True)


def program(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
