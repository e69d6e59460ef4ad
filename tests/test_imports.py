"""Cycles of imports between modules. The layers are import-linter's, in pyproject.toml."""

from graphlib import TopologicalSorter

import grimp
import pytest

PACKAGES = ("twinveil", "twinveil_agent", "twinveil_checksum", "twinveil_protocol")


@pytest.fixture
def imports():
    """Those inside functions and under `TYPE_CHECKING` count too."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_no_module_imports_itself_by_any_route(imports):
    assert set(TopologicalSorter(imports).static_order()) == imports.keys()
