"""The table of mutants: flaws to plant in the product, each the loss of one guard.

Each file in table/ is for one of the protocol's ten rules, and holds entries like this:

    rule = 4

    [salt-is-constant]
    snippet = 'int.from_bytes(random.take(8), signed=True)'  # occurs once in all the packages
    replacement = '0'
    test = 'test_a_secret_is_fresh_randomness'  # the test function that must then fail
    k = 'salt'  # optional: picks among its parameters, as pytest's -k does

No entry names a path, so sources and tests can move.
"""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("twinveil", "twinveil_agent", "twinveil_checksum", "twinveil_protocol")
TESTS = next(folder for folder in Path(__file__).resolve().parents if folder.name == "tests")


class TableError(Exception):
    """An entry does not fit the sources or the tests."""


@dataclass(frozen=True)
class Mutant:
    rule: int
    name: str
    snippet: str
    replacement: str
    test: str
    k: str = ""

    def planted(self, sources):
        """Of `sources`, the path that holds the snippet, and its text with the flaw."""
        paths = [path for path, text in sources.items() for _ in range(text.count(self.snippet))]
        if len(paths) != 1:
            raise TableError(f"{self.name}: its snippet occurs {len(paths)} times, not once")
        text = sources[paths[0]].replace(self.snippet, self.replacement)
        try:
            compile(text, str(paths[0]), "exec")
        except SyntaxError as error:
            raise TableError(f"{self.name}: its replacement does not compile: {error}") from None
        return paths[0], text

    def node(self):
        """What pytest calls its test."""
        paths = [path for name, path in known_tests() if name == self.test]
        if len(paths) != 1:
            raise TableError(f"{self.name}: {len(paths)} tests are called {self.test}, not one")
        return f"{paths[0]}::{self.test}"


def load_table():
    mutants = []
    for path in sorted(Path(__file__).with_name("table").glob("*.toml")):
        entries = tomllib.loads(path.read_text("utf-8"))
        rule = entries.pop("rule")
        mutants += [Mutant(rule, name, **fields) for name, fields in entries.items()]
    return mutants


def package_folders():
    """Found without importing them."""
    return [Path(find_spec(package).origin).parent for package in PACKAGES]


def read_sources(folders):
    return {
        path.relative_to(folder.parent): path.read_text("utf-8")
        for folder in folders
        for path in folder.rglob("*.py")
    }


@cache
def known_tests():
    """The name and the file of every test function."""
    return [
        (name, path)
        for path in TESTS.rglob("test_*.py")
        for name in re.findall(r"^(?:async )?def (test_\w+)", path.read_text("utf-8"), re.MULTILINE)
    ]
