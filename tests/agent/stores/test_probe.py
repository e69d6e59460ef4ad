from pathlib import Path
from typing import Any

import pytest

from tests.agent.stores.helpers import Spy, closing, run_async
from twinveil_agent.stores import ObjectExistsError, StoreError, open_store
from twinveil_agent.stores.probe import probe


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("create", "ignores conditional writes"),
        ("read_ranges", "ignore ranges"),
        ("sizes", "cannot list: no permission"),
        ("delete", "still listed"),
    ],
)
@run_async
async def test_a_flaw_is_named(tmp_path: Path, method: str, message: str) -> None:
    async def whole(ranges: Any, fresh: bool) -> list[bytes]:
        return [await disk.read(ranges[0].key)]

    async def refuse(_: str) -> None:
        raise StoreError("no permission")

    async def ignore(_: Any) -> None:
        pass

    async with closing(open_store(tmp_path.as_uri())) as disk:
        flaws = {"create": disk.replace, "read_ranges": whole, "sizes": refuse, "delete": ignore}
        with pytest.raises(StoreError, match=message):
            await probe(Spy(disk, **{method: flaws[method]}))
        assert len(await disk.sizes("")) == (1 if method == "delete" else 0)


@run_async
async def test_a_lost_answer_to_the_first_write_is_no_flaw(tmp_path: Path) -> None:
    async def create_twice(key: str, data: bytes) -> None:
        await disk.create(key, data)
        raise ObjectExistsError(key)

    async with closing(open_store(tmp_path.as_uri())) as disk:
        await probe(Spy(disk, create=create_twice))


@pytest.mark.parametrize("fixture", ["s3_bucket", "azure_container"])
@run_async
async def test_a_missing_bucket_is_named(request: pytest.FixtureRequest, fixture: str) -> None:
    place = request.getfixturevalue(fixture)
    url = place.url.replace(place.name, "absent")
    async with closing(open_store(url, endpoint=place.endpoint)) as store:
        for call in (probe(store), store.read("a"), store.sizes(""), store.delete(["a", "b"])):
            with pytest.raises(StoreError, match=r"no such (bucket|container)"):
                await call
