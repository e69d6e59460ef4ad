"""What `help()` and an editor show of the public names."""

import ast
import dataclasses
import inspect
import textwrap

import pytest

import twinveil
import twinveil_checksum
from tests.client.api.stubs import TWINS, path_of, stub_of
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

PUBLIC = [
    thing
    for package in (twinveil, twinveil_checksum)
    for name in package.__all__
    if callable(thing := getattr(package, name))
] + [TwinveilFileSystem]


def members(kind):
    return [name for name in dir(kind) if not name.startswith("_")]


def function_of(kind, name):
    member = getattr(kind, name)
    return member.fget if isinstance(member, property) else member


def is_derived(member):
    """A blocking twin, which shows the docstring of its async original."""
    return hasattr(getattr(member, "__func__", member), "__signature__")


def undocumented(thing):
    """Judged from the source, as an editor does: Python invents and inherits docstrings."""
    missing = []
    ours = [thing, *(x for x in getattr(thing, "__mro__", ())[1:] if "twinveil" in x.__module__)]
    for each in ours:
        node = ast.parse(textwrap.dedent(inspect.getsource(each))).body[0]
        documented = {}
        for x in node.body if inspect.isclass(each) else ():
            if isinstance(x, ast.FunctionDef | ast.AsyncFunctionDef):
                documented.setdefault(x.name, ast.get_docstring(x))
        missing += [] if ast.get_docstring(node) else [each.__name__]
        missing += [
            f"{each.__name__}.{name}"
            for name, member in vars(each).items()
            if not name.startswith("_") and not documented.get(name) and not is_derived(member)
            if inspect.isroutine(member) or isinstance(member, property)
        ]
    for field in dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ():
        if f" {field.name}: " not in (ast.get_docstring(node) or ""):
            missing.append(f"{thing.__name__}.{field.name}")
    return missing


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda x: x.__name__)
def test_every_public_name_has_a_docstring_of_its_own(thing):
    assert undocumented(thing) == []


def test_missing_docstrings_are_noticed():
    @dataclasses.dataclass
    class Bare:
        field: int

        def told(self):
            """Documented."""

        borrowed = told

        @property
        def silent(self):
            return 1

    assert undocumented(Bare) == ["Bare", "Bare.borrowed", "Bare.silent", "Bare.field"]


@pytest.mark.parametrize(("blocking", "twin"), TWINS)
def test_a_blocking_class_has_every_call_of_its_twin(blocking, twin):
    assert members(blocking) == members(twin)
    for name in members(twin):
        ours, theirs = function_of(blocking, name), function_of(twin, name)
        assert inspect.signature(ours).parameters == inspect.signature(theirs).parameters
        assert ours.__doc__ and not inspect.iscoroutinefunction(inspect.unwrap(ours))
    assert inspect.signature(blocking.create).return_annotation == blocking.__name__


@pytest.mark.parametrize(("blocking", "twin"), TWINS)
def test_the_stub_that_editors_read_is_up_to_date(blocking, twin):
    stub = path_of(blocking).read_text()
    assert stub == stub_of(blocking, twin), "run `python -m tests.client.api.stubs`"
    assert all(f"def {name}(" in stub for name in members(twin))
