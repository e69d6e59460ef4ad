"""Plant each flaw of the table in a copy of the packages, and see that its test fails."""

import argparse
import compileall
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.mutants.mutant import TableError, load_table, package_folders, read_sources
from tests.mutants.trial import run_trial

# Importing these takes longer than most tests, so each trial is forked from a process that has.
_LIBRARIES = ["aiohttp.web", "azure.identity", "azure.storage.blob", "boto3", "numpy"]
_LIBRARIES += ["pydantic.main", "pytest", "scipy.stats"]
_OUTCOMES = {"failed": "killed", "passed": "survived", "broken": "broken"}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mutants", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a mutant, or a rule's number")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), metavar="N")
    options = parser.parse_args()
    table = load_table()
    if unknown := set(options.names) - {key for x in table for key in (x.name, str(x.rule))}:
        parser.error(f"no such mutant or rule: {', '.join(sorted(unknown))}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    chosen = [x for x in table if not options.names or {x.name, str(x.rule)} & set(options.names)]

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the copies are removed
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with tempfile.TemporaryDirectory(prefix="twinveil-mutants-") as scratch:
        pool = ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1)
        try:
            counts = _try_all(chosen, _copy_packages(Path(scratch).resolve() / "clean"), pool)
        finally:
            pool.shutdown(cancel_futures=True)
    broken = f", {counts['broken']} broken" if counts["broken"] else ""
    print(f"{counts['killed']} killed, {counts['survived']} survived{broken}")
    return 0 if counts["killed"] == len(chosen) else 1


def _copy_packages(clean):
    for folder in package_folders():
        shutil.copytree(folder, clean / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(clean, quiet=1)
    return clean


def _try_all(mutants, clean, pool):
    """A mutant is broken, and so not killed, if its entry is stale or its test fails without it."""
    sources, controls, trials, counts = read_sources(clean.iterdir()), {}, {}, Counter()
    for mutant in mutants:
        try:
            test, planted = (mutant.node(), mutant.k), mutant.planted(sources)
        except TableError as error:
            print(f"broken   {error}", flush=True)
            counts["broken"] += 1
            continue
        if test not in controls:
            controls[test] = pool.submit(run_trial, clean, *test)
        trials[mutant] = controls[test], pool.submit(run_trial, clean, *test, planted)
    for mutant, futures in trials.items():
        control, result = (future.result() for future in futures)
        outcome, detail = _OUTCOMES[result.verdict], result.detail
        if control.verdict != "passed":
            outcome, detail = "broken", f"without the flaw: {control.detail}"
        counts[outcome] += 1
        line = f"{outcome:8} rule {mutant.rule:<2} {mutant.name} ({result.seconds:.0f} s) {detail}"
        print(line[:200].rstrip(), flush=True)
    return counts


if __name__ == "__main__":
    sys.exit(main())
