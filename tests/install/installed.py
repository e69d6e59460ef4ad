"""The wheel in an environment of its own, with its programs run as a user runs them."""

import contextlib
import os
import subprocess
import sys

from tests.install.declared import CHECKOUT
from tests.support.processes import clean_environment, wait_until


def uv(*arguments):
    command = [sys.executable, "-m", "uv", "--quiet", *map(str, arguments)]
    subprocess.run(command, cwd=CHECKOUT, check=True)


class Installed:
    """`pins` hold for the build and for each install. All else is as new as it can be."""

    def __init__(self, folder, python, pins):
        self.folder = folder
        self._programs, self._pins = folder / "venv/bin", folder / "pins.txt"
        self._pins.write_text("\n".join(pins))
        uv("venv", "--python", python, self._programs.parent)
        uv("build", "--wheel", "--python", python, "--build-constraints", self._pins, "-o", folder)
        (self._wheel,) = folder.glob("*.whl")
        self.env = {k: v for k, v in clean_environment().items() if not k.startswith("PYTHON")}
        self.env |= {
            "HOME": str(folder),
            "PATH": os.pathsep.join([str(self._programs), os.environ["PATH"]]),
            "TWINVEIL_VOLUME": str(folder / "volume"),
            "TWINVEIL_PASSPHRASE": "only for the test of an install",
        }

    def install(self, *extras):
        """Removes all that these do not ask for, so that no extra can lean on another."""
        options = ("--python", self._programs / "python", "--constraints", self._pins)
        uv("pip", "install", "--exact", *options, f"twinveil[{','.join(extras)}] @ {self._wheel}")

    def __call__(self, program, *arguments, **variables):
        done = subprocess.run(
            [self._programs / program, *arguments],
            cwd=self.folder,
            env=self.env | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            start_new_session=True,  # with no terminal to prompt on
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Traceback" not in done.stderr and "Warning:" not in done.stderr, done.stderr
        return done.stdout

    @contextlib.contextmanager
    def serving(self, program, *arguments, ready, **variables):
        """Yields what it has printed, once that holds `ready`. It must stop cleanly."""
        log = self.folder / f"{program}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [self._programs / program, *arguments],
                cwd=self.folder,
                env=self.env | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            wait_until(lambda: ready in log.read_text() or process.poll() is not None, ready)
            assert process.poll() is None, log.read_text()
            yield log.read_text()
        finally:
            process.terminate()
            try:
                process.wait(90)
            finally:
                process.kill()
        assert process.returncode == 0 and "Traceback" not in log.read_text(), log.read_text()
