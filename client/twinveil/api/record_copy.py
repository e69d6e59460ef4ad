"""For a process that keeps a copy of a volume's records, to know whether a change would fit."""

from twinveil.state.records import RecordCopy, RecordLimits

__all__ = ["RecordCopy", "RecordLimits"]
