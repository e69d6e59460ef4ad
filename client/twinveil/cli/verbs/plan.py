"""`twinveil plan`"""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinveil.cli.options import rate_option, size_option
from twinveil.cli.settings import Settings
from twinveil.cli.shared.cluster import plans
from twinveil.cli.shared.tunings import Mirror, Preset, recommended
from twinveil.cli.terminal.output import table
from twinveil_protocol.support.human import format_size

if TYPE_CHECKING:
    from twinveil import Estimate


def _price(help: str) -> Any:
    return typer.Option(metavar="DOLLARS", help=help)


def plan(
    settings: Settings,
    size: Annotated[int, size_option("Up to 1PiB. Rounded up to whole blocks.")],
    block_size: Annotated[int, size_option("From 1KiB to 1MiB.")] = 4096,
    accesses_per_day: Annotated[
        float | None, typer.Option(metavar="N", help="Blocks read or written. [default: 100000]")
    ] = None,
    rate: Annotated[float | None, rate_option("Instead, a constant N accesses a second.")] = None,
    throughput: Annotated[
        str | None,
        typer.Option(
            metavar="N|SIZE/s",
            help="Say how many shards and agents this needs: accesses a second, such as 5000, or "
            "bytes, such as 200MB/s.",
        ),
    ] = None,
    link_mbit: Annotated[
        float | None,
        typer.Option(metavar="N", help="For --throughput: each machine's link. [default: 1000]"),
    ] = None,
    tuning: Annotated[Preset, typer.Option(help="As for init.")] = Preset.default,
    clouds: Annotated[int, typer.Option(metavar="1|2", help="On one, the client shuffles.")] = 2,
    mirror: Mirror = None,
    price_storage: Annotated[float | None, _price("For a GB-month. [default: 0.023]")] = None,
    price_egress: Annotated[float | None, _price("For a GB sent out. [default: 0.09]")] = None,
    price_puts: Annotated[float | None, _price("For a million PUTs. [default: 5]")] = None,
    price_gets: Annotated[float | None, _price("For a million GETs. [default: 0.4]")] = None,
    price_agent: Annotated[float | None, _price("For a machine-month. [default: 0]")] = None,
) -> None:
    """Estimate what a full volume would cost. It needs no volume and no passphrase."""
    from twinveil import Prices, estimate_volume
    from twinveil.cluster import estimate_cluster

    if rate is not None and accesses_per_day is not None:
        raise ValueError("give --rate or --accesses-per-day, not both")
    if rate is not None and throughput is not None:
        raise ValueError("give --rate or --throughput, not both: a cluster keeps no constant rate")
    if link_mbit is not None and throughput is None:
        raise ValueError("--link-mbit goes with --throughput")
    given = {
        "storage": price_storage,
        "egress": price_egress,
        "puts": price_puts,
        "gets": price_gets,
        "agent": price_agent,
    }
    prices = Prices(**{name: price for name, price in given.items() if price is not None})
    size += -size % max(1, block_size)
    as_cluster = partial(
        estimate_cluster, size, block_size, clouds=clouds, tuning=tuning.value, mirror=mirror
    )
    if throughput is not None:
        needed = as_cluster(
            throughput=plans.accesses_per_second(throughput, block_size),
            link_mbit=1000 if link_mbit is None else link_mbit,
            accesses_per_day=accesses_per_day,
            prices=prices,
        )
        settings.report(needed, plans.describe(needed))
        return
    if accesses_per_day is None:
        accesses_per_day = 100_000 if rate is None else 0
    estimates = {
        preset: estimate_volume(
            size,
            block_size,
            clouds=clouds,
            tuning=preset.value,
            mirror=mirror,
            accesses_per_day=accesses_per_day,
            rate=rate,
            prices=prices,
        )
        for preset in Preset
    }
    found, best = estimates[tuning], recommended(estimates)
    text = f"{table(_rows(found))}\n\n{table(_comparison(estimates, best))}"
    if found.unsupported:
        text += (
            f"\n\nNo such volume can be created: {found.unsupported}.\nA cluster volume of "
            f"{as_cluster(throughput=0).shards} shards or more can hold it: add --throughput."
        )
    settings.report(asdict(found) | {"tunings": estimates, "recommended": best}, text)


def _comparison(estimates: "dict[Preset, Estimate]", best: Preset) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("Tuning", "A month", "Client disk", "Client traffic", "")]
    for preset, x in estimates.items():
        traffic = (x.bytes_sent + x.bytes_received) / x.block_size
        rows.append(
            (
                preset,
                f"${x.monthly_cost['total']:,.2f}",
                format_size(x.client_disk_bytes),
                f"{traffic:.2f} blocks an access",
                "recommended for this size" if preset is best else "",
            )
        )
    return rows


def _rate_rows(found: "Estimate") -> list[tuple[str, str]]:
    if found.rate is None:
        return []
    uplink = found.bytes_sent * found.rate + found.checkpoint_bytes_per_day / 86_400
    data = format_size(found.rate * found.block_size)
    return [
        ("Constant rate", f"{found.rate:,.10g} a second, enough for {data}/s of data"),
        ("  checkpoints", f"{format_size(found.checkpoint_bytes_per_day)} a day, if automatic"),
        ("  uplink", f"{uplink * 8 / 1e6:,.2f} Mbit/s, all the time"),
    ]


def _rows(found: "Estimate") -> list[tuple[str, str]]:
    def traffic(each: float) -> str:
        daily = format_size(each * found.accesses_per_day)
        return f"{each / found.block_size:.2f} blocks an access, {daily} a day"

    tuning, cost = found.tuning, found.monthly_cost
    letters = (
        f"P = {found.partitions}, C = {found.capacity}, m = {found.height}, b = {tuning.uploads}, "
        f"r = {tuning.reads_per_merge}, S = {tuning.slack}, G = {tuning.peel_period}"
    )
    blocks = f"{found.blocks} blocks of {format_size(found.block_size)}"
    stash = f"of which the stash has {format_size(found.stash_bytes)}"
    memory = (
        f"so agents need a merge_memory of {format_size(found.merge_memory_bytes)}, "
        f"or {format_size(3 * found.biggest_merge_bytes)} of scratch disk"
    )
    between = [("Between the clouds", traffic(found.bytes_between_clouds))]
    machines = f"${cost['agents']:,.2f}" if cost["agents"] else "not counted: see --price-agent"
    return [
        ("Volume", f"{format_size(found.size)}: {blocks}"),
        ("Clouds", str(found.clouds)),
        ("Parameters", letters),
        ("Client disk", f"{format_size(found.client_disk_bytes)}, {stash}"),
        ("Client traffic", traffic(found.bytes_sent + found.bytes_received)),
        ("  up", traffic(found.bytes_sent)),
        ("  down", traffic(found.bytes_received)),
        *(between if found.clouds == 2 else []),
        *_rate_rows(found),
        (
            "Cloud storage",
            f"{format_size(found.stored_bytes)}, "
            f"{found.stored_bytes / found.size:.2f} times the volume"
            + (", half of it mirrors" if found.mirror else ""),
        ),
        ("  in a folder", f"{format_size(found.store_disk_bytes)} of disk in each cloud, at most"),
        ("Biggest merge", f"{format_size(found.biggest_merge_bytes)}, {memory}"),
        ("Monthly cost", f"${cost['total']:,.2f} at {found.accesses_per_day:,.10g} accesses a day"),
        ("  storage", f"${cost['storage']:,.2f}"),
        ("  egress", f"${cost['egress']:,.2f}"),
        ("  requests", f"${cost['requests']:,.2f}, if no read hits an agent's cache"),
        ("  agents' machines", machines),
    ]
