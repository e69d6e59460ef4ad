"""One run of one test against a copy of the packages, in a process that has not imported them."""

import gc
import os
import re
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.mutants.mutant import PACKAGES, TESTS

# These show that the replacement is wrong or the run is stuck, and not that the test saw the flaw.
_NO_VERDICT = re.compile(
    r"(Import|ModuleNotFound|Name|UnboundLocal|Attribute|Type|Syntax)Error|^Failed: Timeout"
)


@dataclass
class Result:
    verdict: str  # "passed", "failed" or "broken"
    detail: str
    seconds: float


class _Reports:
    def __init__(self):
        self.failures, self.errors = [], []

    def pytest_collectreport(self, report):
        if not report.passed:
            self.errors.append(_message(report))

    def pytest_runtest_logreport(self, report):
        if not report.passed:
            message = _message(report)
            real = report.failed and report.when == "call" and not _NO_VERDICT.search(message)
            (self.failures if real else self.errors).append(message)


def _message(report):
    crash = getattr(report.longrepr, "reprcrash", None)
    return crash.message.splitlines()[0] if crash else report.longreprtext.splitlines()[-1]


def run_trial(clean, node, k, planted=None):
    """`clean` is a folder with the packages in it, and `planted` a path there and its new text."""
    gc.freeze()  # or each collection walks, and so copies, all that the fork inherited
    began = time.monotonic()
    with tempfile.TemporaryDirectory(dir=clean.parent) as scratch:
        copy = Path(shutil.copytree(clean, Path(scratch, "packages")))
        if planted is not None:
            path, text = copy / planted[0], planted[1]
            path.write_text(text, "utf-8")
            for compiled in path.parent.glob(f"__pycache__/{path.stem}.*"):
                compiled.unlink()
        verdict, detail = _run_pytest(copy, node, k, Path(scratch, "temp"))
    return Result(verdict, detail, time.monotonic() - began)


def _run_pytest(copy, node, k, temp):
    sys.path.insert(0, str(copy))
    os.environ["PYTHONPATH"] = str(copy)  # for the processes that the test starts
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
    reports = _Reports()
    options = ["-x", "--tb=line", "-p", "timeout", "-p", "no:cacheprovider", f"--basetemp={temp}"]
    code = pytest.main([node, "-k", k, f"--rootdir={TESTS.parent}", *options], [reports])
    imported = [Path(sys.modules[name].__file__) for name in PACKAGES if name in sys.modules]
    if reports.errors:
        return "broken", reports.errors[0]
    if not imported or not all(path.is_relative_to(copy) for path in imported):
        return "broken", "the test did not import the copy"
    if reports.failures:
        return "failed", reports.failures[0]
    return ("passed", "") if code == pytest.ExitCode.OK else ("broken", f"pytest: {code!r}")
