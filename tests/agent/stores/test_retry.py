import asyncio
import random
from typing import Any

import pytest

from tests.agent.stores.helpers import Spy
from twinveil_agent.stores import (
    ObjectExistsError,
    ObjectMissingError,
    RetryingStore,
    StoreError,
    StoreUnavailableError,
)


def attempt(errors: list[StoreError], method: str = "read", *args: Any) -> tuple[Any, list[float]]:
    """Return a call's outcome and the times of its tries, on a clock that only sleep moves."""
    now = 0.0
    times: list[float] = []

    async def sleep(seconds: float) -> None:
        nonlocal now
        now += seconds

    async def flaky(*_: Any, **__: Any) -> str:
        times.append(now)
        if errors:
            raise errors.pop(0)
        return "done"

    async def main() -> Any:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(asyncio, "sleep", sleep)
            patch.setattr(asyncio.get_running_loop(), "time", lambda: now)
            store = RetryingStore(Spy(None, **{method: flaky}))
            try:
                return await getattr(store, method)("key", *args)
            except StoreError as error:
                return error

    return asyncio.run(main()), times


@pytest.mark.parametrize("method", ["create", "replace", "read", "read_ranges", "delete", "sizes"])
def test_every_method_is_tried_again(method: str) -> None:
    args = [b""] if method in ("create", "replace") else []
    outcome, times = attempt([StoreUnavailableError()] * 3, method, *args)
    assert not isinstance(outcome, StoreError)
    assert len(times) == 4


def test_retries_end_after_about_fifteen_seconds() -> None:
    outcome, times = attempt([StoreUnavailableError()] * 1000)
    assert isinstance(outcome, StoreUnavailableError)
    assert 13 <= times[-1] <= 15
    assert len(times) < 25


@pytest.mark.parametrize("error", [StoreError(), ObjectMissingError(), ObjectExistsError()])
def test_other_errors_pass_at_once(error: StoreError) -> None:
    assert attempt([error]) == (error, [0.0])


def test_runs_repeat_and_leave_global_randomness_alone() -> None:
    state = random.getstate()
    assert attempt([StoreUnavailableError()] * 8) == attempt([StoreUnavailableError()] * 8)
    assert random.getstate() == state
