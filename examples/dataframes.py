"""Keep a pandas table in a volume, through fsspec. It needs pandas and the `fsspec` extra."""

from pathlib import Path
from tempfile import TemporaryDirectory

import fsspec  # type: ignore[import-untyped]
import pandas  # type: ignore[import-untyped]

from twinveil import Volume

PASSPHRASE = "only an example"
URL = "twinveil://weather/rain.csv"


def main(folder: Path) -> None:
    Volume.create(folder, size=2**22, agents="local", passphrase=PASSPHRASE).close()
    options = {"volume": str(folder), "passphrase": PASSPHRASE}

    # pandas shares the volume with this file system, which closes it at the end.
    with fsspec.filesystem("twinveil", **options) as files:
        rain = pandas.DataFrame({"site": ["north", "south", "north"], "mm": [12, 3, 30]})
        rain.to_csv(URL, index=False, storage_options=options)
        print("files:", files.find("/"))

        stored = pandas.read_csv(URL, storage_options=options)
        print("totals:", stored.groupby("site")["mm"].sum().to_dict())


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch, "volume"))
