"""`plan --throughput`: its option, and how a cluster volume's estimate reads."""

import re
from typing import TYPE_CHECKING

from twinveil.cli.terminal.output import table
from twinveil_protocol.support.human import cited, format_size, parse_size

if TYPE_CHECKING:
    from twinveil.cluster import ClusterEstimate

_LIMITS = {
    "size": "fewer could not hold that many blocks",
    "processor": "the processors allow no fewer",
    "link": "the links allow no fewer",
}


def accesses_per_second(text: str, block_size: int) -> float:
    """A plain number counts accesses, and one with a unit bytes: `5000`, or `200MB/s`."""
    amount = re.sub(r"\s*/\s*s(ec)?$", "", text.strip())
    try:
        wanted = float(amount)
    except ValueError:
        try:
            # To a parser of sizes, 800Mb would be megabytes.
            wanted = (
                0 if re.search(r"[KMGT]b$", amount) else parse_size(amount) / max(1, block_size)
            )
        except ValueError:
            wanted = 0
    if not 0 < wanted <= 1e12:
        raise ValueError(
            "--throughput takes accesses a second, such as 5000, or bytes a second with a unit, "
            f"such as 200MB/s, not {cited(text)}"
        )
    return wanted


def describe(found: "ClusterEstimate") -> str:
    note = "Each process is taken to be half busy, on a core like the benchmark's."
    if found.unsupported:
        note = f"No cluster volume can do this: {found.unsupported}."
    return f"{table(_rows(found))}\n\n{note}"


def _rows(found: "ClusterEstimate") -> list[tuple[str, str]]:
    def speed(accesses: float) -> str:
        return f"{accesses:,.0f} accesses a second, or {format_size(accesses * found.block_size)}/s"

    shard, cost = found.shard, found.monthly_cost
    why = _LIMITS[found.limit] if found.shards > 1 else "an ordinary volume will do"
    machines = f"${cost['agents']:,.2f}" if cost["agents"] else "not counted: see --price-agent"
    return [
        ("Volume", f"{format_size(found.size)}, in blocks of {format_size(found.block_size)}"),
        ("Throughput", speed(found.throughput)),
        ("Shards", f"{found.shards:,}: {why}"),
        ("  together", speed(found.most_throughput)),
        ("  each holds", format_size(shard.size)),
        ("  each needs", f"a core, and {format_size(shard.client_disk_bytes)} of disk"),
        ("Agents", f"{found.agents:,}: {found.agents_per_cloud:,} in each cloud, with a core each"),
        ("  merge_memory", f"{format_size(shard.merge_memory_bytes)}, or else a scratch disk"),
        ("Balancers", f"{found.balancers:,}, with batches of {found.batch:,} accesses"),
        ("  padding", f"{found.padding:.0%}, and more in smaller batches"),
        ("Cloud storage", format_size(found.stored_bytes)),
        ("Monthly cost", f"${cost['total']:,.2f} at {found.accesses_per_day:,.0f} accesses a day"),
        ("  storage", f"${cost['storage']:,.2f}"),
        ("  egress", f"${cost['egress']:,.2f}"),
        ("  requests", f"${cost['requests']:,.2f}, if no read hits an agent's cache"),
        ("  agents' machines", machines),
    ]
