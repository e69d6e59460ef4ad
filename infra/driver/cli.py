"""The command line of `infra/deploy`."""

import argparse
import ipaddress
import os
import re
import shutil
import sys
import zipfile
from pathlib import Path
from typing import Any

from infra.driver import teardown, verbs
from infra.driver.channels import CHANNELS
from infra.driver.commands import DeployError, say
from infra.driver.terraform import Module

_MAX_ARGUMENT_CHARS = 8192
_MAX_WHEEL_BYTES = 64 * 2**20


def _range(text: str) -> str:
    try:
        return str(ipaddress.IPv4Network(text.strip()))
    except ValueError as error:
        raise argparse.ArgumentTypeError(
            f"not an IPv4 address or range: {str(error)[:120]}"
        ) from None


def _size(text: str) -> str:
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)? ?([kmgt]i?)?b?", text.strip(), re.I | re.ASCII):
        raise argparse.ArgumentTypeError(f"{text[:40]!r} is not a size such as 64MiB or 1G")
    return "".join(text.split())


def _wheel(text: str) -> Path:
    small = os.path.isfile(text) and os.path.getsize(text) <= _MAX_WHEEL_BYTES
    if not (small and zipfile.is_zipfile(text)):
        raise argparse.ArgumentTypeError(f"{text[:200]!r} is not a wheel of at most 64 MiB")
    return Path(text).absolute()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Deploy Twinveil's agents to AWS and Azure.")
    add = parser.add_subparsers(dest="verb", required=True).add_parser
    up = add("up", help="create or update the agents, and print the `twinveil init` line")
    invite = add("invite", help="print another `twinveil init` line")
    upgrade = add("upgrade", help="build the wheel and restart each agent on it")
    down = add("down", help="remove the VMs, or everything")
    agent = add("agent", help="run twinveil-agent on one VM, as in `agent ... -- clients list`")

    for verb in (up, invite, upgrade, down):
        verb.add_argument("--cloud", choices=CHANNELS, help="only this one (default: both)")
    for verb in (up, invite):
        verb.add_argument("--size", type=_size, default="1GiB", help="of the volume to create")
    for verb in (up, upgrade):
        verb.add_argument("--wheel", type=_wheel, help="ship this one, and build none")
    for verb in (up, down):
        verb.add_argument("--yes", action="store_true", help="do not ask before changing anything")

    ranges: dict[str, Any] = {"type": _range, "action": "append", "metavar": "RANGE"}
    up.add_argument("--client-range", **ranges, help="where clients connect from; repeatable")
    up.add_argument("--peer-range", **ranges, help="with --cloud: the other cloud's agents")
    up.add_argument("--agents", type=int, choices=range(1, 17), metavar="N", help="in each cloud")
    down.add_argument("--destroy-data", action="store_true", help="remove the stores too")
    agent.add_argument("--cloud", choices=CHANNELS, required=True)
    agent.add_argument("--number", type=int, default=0, help="which agent (default: 0)")
    agent.add_argument("arguments", nargs="+")
    return parser


def _run(options: argparse.Namespace) -> None:
    clouds = [options.cloud] if options.cloud else list(CHANNELS)
    programs = [] if options.verb == "down" else [CHANNELS[x].program for x in clouds]
    if missing := [x for x in ("terraform", *programs) if not shutil.which(x)]:
        raise DeployError(f"install {' and '.join(missing)} first")
    modules = [Module(verbs.CHECKOUT / "infra" / cloud) for cloud in clouds]
    match options.verb:
        case "up":
            given = {
                "client_ranges": options.client_range,
                "peer_ranges": options.peer_range,
                "agent_count": options.agents,
            }
            settings = {name: value for name, value in given.items() if value is not None}
            verbs.up(modules, settings, options.wheel, options.size, options.yes)
        case "invite":
            verbs.invite(modules, options.size)
        case "upgrade":
            verbs.upgrade(modules, options.wheel)
        case "down":
            teardown.down(modules, options.destroy_data, options.yes)
        case "agent":
            verbs.agent(modules[0], options.number, options.arguments)


def main() -> None:
    parser = _parser()
    if sum(map(len, sys.argv[1:])) > _MAX_ARGUMENT_CHARS:
        parser.error(f"the arguments are over the limit of {_MAX_ARGUMENT_CHARS:,} characters")
    options = parser.parse_args()
    if options.verb == "up" and options.peer_range and not options.cloud:
        parser.error("--peer-range needs --cloud: two clouds learn each other's addresses")
    os.environ.setdefault("CHECKPOINT_DISABLE", "1")
    os.environ.setdefault("AZURE_CORE_COLLECT_TELEMETRY", "false")
    try:
        _run(options)
    except (DeployError, OSError) as error:
        say(f"deploy: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
