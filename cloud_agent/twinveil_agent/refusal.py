"""How a failure inside the agent is told to the client."""

import logging

from twinveil_agent.stores import ObjectMissingError, StoreError
from twinveil_protocol.wire.channel import LinkError, ProtocolError
from twinveil_protocol.wire.codec import VersionError
from twinveil_protocol.wire.limits import WIRE_VERSION
from twinveil_protocol.wire.messages import Reason, Refusal

log = logging.getLogger(__name__)


class RefusedError(Exception):
    def __init__(self, reason: Reason, detail: str, op: int = 0) -> None:
        super().__init__(detail)
        self.reason = reason
        self.op = op


_REASONS: tuple[tuple[type[Exception], Reason], ...] = (
    (ProtocolError, "violation"),
    (LinkError, "peer"),
    (ObjectMissingError, "damaged"),
    (StoreError, "store"),
)


def as_refused(error: Exception, op: int = 0) -> RefusedError:
    if isinstance(error, RefusedError):
        return RefusedError(error.reason, str(error), error.op or op)
    if isinstance(error, VersionError):
        older = "the client" if error.theirs < WIRE_VERSION else "the agent"
        return RefusedError("version", f"{error}: upgrade Twinveil on {older}", WIRE_VERSION)
    for kind, reason in _REASONS:
        if isinstance(error, kind):
            return RefusedError(reason, str(error), op)
    log.error("unexpected failure", exc_info=error)
    return RefusedError("store", f"the agent failed with {type(error).__name__}", op)


def as_refusal(error: Exception) -> Refusal:
    refused = as_refused(error)
    return Refusal(op=refused.op, reason=refused.reason, detail=str(refused)[:1000])
