"""The estimates against measured volumes, and against the schedule run merge by merge."""

from pathlib import Path
from typing import Any

import pytest
import uvloop

from bench.costs import Costs, measure_costs
from bench.deployment import Spec, deployed
from bench.experiments.plan import compare
from twinveil import Prices, estimate_volume
from twinveil.oram.schedule import Partition


@pytest.mark.parametrize("spec", [Spec(2**10), Spec(2**10, clouds=1)], ids=str)
def test_estimates_are_within_5_percent_of_a_measured_volume(tmp_path: Path, spec: Spec) -> None:
    async def measured() -> Costs:
        async with deployed(tmp_path, spec) as deployment:
            return await measure_costs(deployment, 3 * spec.period)

    for name, (planned, found) in compare(spec, uvloop.run(measured())).items():
        print(f"{name}: planned {planned:.0f}, measured {found:.0f}")
        assert planned == pytest.approx(found, rel=0.05), name


@pytest.mark.parametrize("blocks", [1, 100, 5000, 2**14, 2**20, 3 * 2**20, 2**24])
def test_one_merge_of_each_span_stands_for_the_whole_period(blocks: int) -> None:
    parameters = Spec(blocks).parameters
    partition, period = Partition.new(parameters, 0), 1 << parameters.height
    history = []
    for _ in range(5 * period):
        partition.debt = parameters.tuning.reads_per_merge
        built = partition.advance(parameters)[1].size
        shared = len({level.holder for level in partition.levels}) == 2
        history.append((built, sum(level.size for level in partition.levels), shared))
    built_sizes, stored, shares = zip(*history[-period:], strict=True)

    found, width = estimate_volume(blocks * 4096, mirror=False), parameters.slot_bytes
    assert estimate_volume(blocks * 4096).stored_bytes == 2 * found.stored_bytes
    assert found.biggest_merge_bytes == max(built_sizes) * width
    assert found.stored_bytes == pytest.approx(sum(stored) / period * parameters.partitions * width)
    moved = sum(built_sizes) / parameters.tuning.reads_per_merge + sum(shares)
    assert found.bytes_between_clouds == pytest.approx(moved / period * width, rel=0.005)


def test_each_price_scales_its_own_item() -> None:
    prices = Prices(storage=1, egress=2, puts=30, gets=0, agent=7)
    found = estimate_volume(2**30, accesses_per_day=1e6 * 12 / 365.25, prices=prices)
    items = {
        "storage": found.stored_bytes / 1e9,
        "egress": 2 * (found.bytes_received + found.bytes_between_clouds) / 1000,
        "requests": 2,  # a level and its mirror
        "agents": 14,
    }
    assert found.monthly_cost == pytest.approx(items | {"total": sum(items.values())})


def test_the_largest_volume_is_supported_and_the_next_is_not() -> None:
    assert estimate_volume((2**31 - 1) * 4096).unsupported is None
    assert "2147483647" in str(estimate_volume(2**31 * 4096).unsupported)


@pytest.mark.parametrize(
    "bad",
    [
        {"size": 0},
        {"size": 2**50 + 4096},
        {"size": 4097},
        {"block_size": 512},
        {"clouds": 3},
        {"mirror": "off"},
        {"mirror": True, "clouds": 1},
        {"tuning": "fast"},
        {"accesses_per_day": -1},
        {"accesses_per_day": float("nan")},
    ],
    ids=str,
)
def test_bad_arguments_are_named(bad: dict[str, Any]) -> None:
    with pytest.raises(ValueError, match=next(iter(bad))):
        estimate_volume(**({"size": 2**20} | bad))
