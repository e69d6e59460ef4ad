"""What programs and scripts can depend on, as lines. A release may add lines, but drop none."""

import dataclasses
import inspect
from collections.abc import Iterator

import typer

import twinveil
import twinveil_checksum
from twinveil import cli, cluster
from twinveil.frontends.fsspec.filesystem import TwinveilFileSystem
from twinveil_agent import cli as agent_cli
from twinveil_agent.config import Config


def surface() -> set[str]:
    lines = {f"agent setting {name}" for name in Config.model_fields}
    for package in (twinveil, cluster, twinveil_checksum):
        for name in package.__all__:
            lines.update(python_lines(f"{package.__name__}.{name}", getattr(package, name)))
    lines.update(python_lines("twinveil://", TwinveilFileSystem.__init__))
    apps = {"twinveil": cli.build(cli.TASKS, cli.GROUPS), "twinveil-agent": agent_cli._build()}
    for name, app in apps.items():
        lines.update(_command_lines(name, typer.main.get_command(app)))
    return lines


def python_lines(name: str, thing: object) -> Iterator[str]:
    if inspect.isroutine(thing):
        yield from _call_lines(name, thing)
    elif not inspect.isclass(thing):
        yield name
    elif issubclass(thing, Exception):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
    else:
        if not name.endswith("Volume"):  # those come from `create` and `open`
            yield from _call_lines(name, thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in {*dir(thing), *(field.name for field in fields)}:
            if not member.startswith("_"):
                yield from python_lines(f"{name}.{member}", getattr(thing, member, None))


def _call_lines(name: str, function) -> Iterator[str]:
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    needed = [
        x.name
        for x in parameters
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    yield f"{name}() needs only: {', '.join(sorted(needed)) or 'nothing'}"
    for place, x in enumerate(parameters):
        if x.kind is x.POSITIONAL_OR_KEYWORD:
            yield f"{name}() takes {x.name} in place {place}"
        elif x.kind is x.KEYWORD_ONLY:
            yield f"{name}() takes {x.name}"


def _command_lines(name: str, command) -> Iterator[str]:
    needed = [x.opts[0] for x in command.params if x.required]
    yield f"$ {name} needs only: {', '.join(needed) or 'nothing'}"
    for option in (x for x in command.params if x.param_type_name == "option"):
        value = "" if option.is_flag or option.count else " VALUE"
        yield from (f"$ {name} {flag}{value}" for flag in (*option.opts, *option.secondary_opts))
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command_lines(f"{name} {word}", inner)
