"""Compiles the native kernels for a wheel or an editable install, and goes on if that fails."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "twinveil_checksum/native"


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
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(library)] = f"{_FOLDER}/{library.name}"
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
