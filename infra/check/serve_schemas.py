"""serve_schemas.py SOURCES SCHEMA...: providers that know their schemas and can do nothing else.

That is all that `terraform validate`, and `terraform test` with mocked providers, ask for. Prints
the value for TF_REATTACH_PROVIDERS, and serves on Unix sockets until standard input closes.
"""

import json
import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc
from tf.gen import tfplugin_pb2 as wire
from tf.gen import tfplugin_pb2_grpc as rpc


def block(structs: Any, config: str, results: dict[str, Any]) -> Any:
    made = wire.Schema.Block()
    for name, entry in structs[config].items():
        if "block" in entry:
            made.block_types.add(
                type_name=name,
                block=block(structs, entry["block"], {}),
                nesting=wire.Schema.NestedBlock.LIST,
                min_items=int(entry["required"]),
                max_items=int(entry["single"]),
            )
        else:
            # The bindings do not say which optional arguments the provider fills in.
            optional = not entry["required"]
            made.attributes.add(
                name=name,
                type=json.dumps(entry["type"]).encode(),
                required=not optional,
                optional=optional,
                computed=optional,
            )
    for name, kind in results.items():
        if name not in structs[config] and kind != "dynamic":
            made.attributes.add(name=name, type=json.dumps(kind).encode(), computed=True)
    return made


class SchemaProvider(rpc.ProviderServicer):
    def __init__(self, schema: Any, wanted: set[str]) -> None:
        def section(name: str) -> dict[str, Any]:
            return {
                key: wire.Schema(block=block(schema["structs"], **entry))
                for key, entry in schema[name].items()
                if key in wanted
            }

        (provider,) = schema["provider"].values()
        self._response = wire.GetProviderSchema.Response(
            provider=wire.Schema(block=block(schema["structs"], provider["config"], {})),
            resource_schemas=section("resource"),
            data_source_schemas=section("data"),
        )

    def GetProviderSchema(self, request: Any, context: Any) -> Any:
        return self._response

    def ValidateProviderConfig(self, request: Any, context: Any) -> Any:
        return wire.ValidateProviderConfig.Response()

    def ValidateResourceConfig(self, request: Any, context: Any) -> Any:
        return wire.ValidateResourceConfig.Response()

    def ValidateDataResourceConfig(self, request: Any, context: Any) -> Any:
        return wire.ValidateDataResourceConfig.Response()


def main(sources: str, *schemas: str, provide: Any = SchemaProvider) -> None:
    # Whole schemas are tens of megabytes, which Terraform would decode for every command.
    text = "".join(x.read_text() for x in Path(sources).rglob("*.tf"))
    wanted = set(re.findall(r'^(?:resource|data) "(\w+)"', text, re.MULTILINE))
    servers, addresses = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for path in map(Path, schemas):
            server = grpc.server(ThreadPoolExecutor(4))
            provider = provide(json.loads(path.read_text()), wanted)
            rpc.add_ProviderServicer_to_server(provider, server)
            server.add_insecure_port(f"unix://{folder}/{path.stem}")
            server.start()
            servers.append(server)
            addresses[f"hashicorp/{path.stem}"] = {
                "Protocol": "grpc",
                "ProtocolVersion": 6,
                "Pid": os.getpid(),
                "Test": True,
                "Addr": {"Network": "unix", "String": f"{folder}/{path.stem}"},
            }
        print(json.dumps(addresses), flush=True)
        sys.stdin.read()
        for server in servers:
            server.stop(None).wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
