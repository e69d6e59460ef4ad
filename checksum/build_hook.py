"""Compiles the native kernels for a wheel or an editable install, and goes on if that fails."""

import os
import platform
import runpy
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "twinveil_checksum/native"


def platform_tag() -> str:
    """The systems on which a library that is compiled here runs, as a wheel names them."""
    if sys.platform != "darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_")
    # sysconfig tells how Python was built, perhaps for two CPUs and an older macOS. The compiler
    # builds for this CPU, and for this macOS unless the variable names another.
    version = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
    major, minor, *_ = (*map(int, version.split(".")), 0)
    if platform.machine() == "arm64":
        major = max(major, 11)  # the first to run on it
    # From macOS 11 on, installers accept no minor version but 0.
    return f"macosx_{major}_{minor if major < 11 else 0}_{platform.machine()}"


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Importing it would import its package, and so numpy.
        compiling = runpy.run_path(str(Path(self.root, "checksum", _FOLDER, "compiling.py")))
        self._scratch = tempfile.TemporaryDirectory()
        library = compiling["LIBRARY"]
        if version != "editable":
            library = Path(self._scratch.name, library.name)
        try:
            compiling["compile_library"](library)
        except compiling["CompileError"] as error:
            self.app.display_warning(f"No native kernels, so numpy will do their work: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(library)] = f"{_FOLDER}/{library.name}"
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
