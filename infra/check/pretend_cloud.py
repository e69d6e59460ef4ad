"""pretend_cloud.py FOLDER SOURCES SCHEMA...: providers that pretend to create and delete.

With them Terraform applies and destroys the real modules, with its own graph and state. Each change
is appended to FOLDER/changes as `create TYPE`, `update TYPE` or `delete TYPE`. One that is a line
of FOLDER/refused fails instead.
"""

import json
import secrets
import sys
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
import serve_schemas
from tf.gen import tfplugin_pb2 as wire

UNKNOWN = msgpack.ExtType(0, b"\0")
CHOSEN = ("id", "arn", "name", "client_id", "principal_id", "public_ip", "ip_address")
LOOKED_UP = {"locations": ["us-east-1a"], "value": "ami", "subscription_id": "s", "object_id": "o"}


def unpack(value: Any) -> Any:
    return msgpack.unpackb(value.msgpack)


def pack(value: Any) -> Any:
    return wire.DynamicValue(msgpack=msgpack.packb(value))


class PretendProvider(serve_schemas.SchemaProvider):
    def __init__(self, folder: Path, schema: Any, wanted: set[str]) -> None:
        super().__init__(schema, wanted)
        self._folder = folder

    def ConfigureProvider(self, request: Any, context: Any) -> Any:
        return wire.ConfigureProvider.Response()

    def UpgradeResourceState(self, request: Any, context: Any) -> Any:
        state = pack(json.loads(request.raw_state.json))
        return wire.UpgradeResourceState.Response(upgraded_state=state)

    def ReadResource(self, request: Any, context: Any) -> Any:
        return wire.ReadResource.Response(new_state=request.current_state)

    def ReadDataSource(self, request: Any, context: Any) -> Any:
        state = {name: LOOKED_UP.get(name, x) for name, x in unpack(request.config).items()}
        return wire.ReadDataSource.Response(state=pack(state))

    def PlanResourceChange(self, request: Any, context: Any) -> Any:
        planned = unpack(request.proposed_new_state)
        if unpack(request.prior_state) is None:
            planned |= {x: UNKNOWN for x in CHOSEN if x in planned and planned[x] is None}
        return wire.PlanResourceChange.Response(planned_state=pack(planned))

    def ApplyResourceChange(self, request: Any, context: Any) -> Any:
        prior, state = unpack(request.prior_state), unpack(request.planned_state)
        action = "delete" if state is None else "create" if prior is None else "update"
        change = f"{action} {request.type_name}"
        # As the real provider, which goes by the state and not by the variable.
        not_empty = change == "delete aws_s3_bucket" and not prior["force_destroy"]
        if not_empty or change in (self._folder / "refused").read_text().splitlines():
            refusal = wire.Diagnostic(severity=wire.Diagnostic.ERROR, summary=f"cannot {change}")
            return wire.ApplyResourceChange.Response(
                new_state=request.prior_state, diagnostics=[refusal]
            )
        with (self._folder / "changes").open("a") as changes:
            changes.write(f"{change}\n")
        for name in CHOSEN:
            if state and state.get(name) == UNKNOWN:
                state[name] = "192.0.2.1" if "ip" in name.split("_") else secrets.token_hex(4)
        return wire.ApplyResourceChange.Response(new_state=pack(state))


if __name__ == "__main__":
    serve_schemas.main(*sys.argv[2:], provide=partial(PretendProvider, Path(sys.argv[1])))
