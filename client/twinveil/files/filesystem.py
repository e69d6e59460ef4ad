"""The path under which pickles and JSON of release 0.1.0 name the fsspec class."""

from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem

__all__ = ["TwinveilFileSystem"]
