"""What `help()` and an editor show of the public names."""

import ast
import dataclasses
import inspect
import textwrap
from unittest.mock import MagicMock, create_autospec

import pytest

import twinveil
import twinveil_checksum
from twinveil import AsyncVolume, Volume
from twinveil.api import volume as volume_module
from twinveil.files.filesystem import TwinveilFileSystem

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
            if not name.startswith("_") and not documented.get(name)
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


def test_both_volumes_have_the_same_members():
    assert members(Volume) == members(AsyncVolume)


@pytest.mark.parametrize("name", members(AsyncVolume))
def test_a_blocking_method_shows_its_twins_signature_and_docstring(name):
    blocking, twin = function_of(Volume, name), function_of(AsyncVolume, name)
    expected = inspect.signature(twin)
    if expected.return_annotation == "Opening":
        expected = expected.replace(return_annotation="Volume")
    assert inspect.signature(blocking) == expected
    assert inspect.getdoc(blocking) == inspect.getdoc(twin)
    assert blocking.__qualname__ == f"Volume.{name}"
    assert not inspect.iscoroutinefunction(inspect.unwrap(blocking))


@pytest.mark.parametrize(
    "name", [x for x in members(Volume) if x != "close" and callable(getattr(Volume, x))]
)
def test_a_blocking_method_passes_on_every_argument(name, monkeypatch):
    def finish(work):
        with pytest.raises(StopIteration):
            work.send(None)

    twin = create_autospec(AsyncVolume, instance=True)
    monkeypatch.setattr(volume_module, "AsyncVolume", twin)
    monkeypatch.setattr(volume_module, "run_alone", finish)
    monkeypatch.setattr(volume_module, "_on_own_thread", lambda _: None)
    method = getattr(Volume(MagicMock(run=finish), twin), name)
    signature = inspect.signature(method)
    given = {parameter: object() for parameter in signature.parameters}
    method(**given)
    passed = getattr(twin, name).call_args
    assert signature.bind(*passed.args, **passed.kwargs).arguments == given
