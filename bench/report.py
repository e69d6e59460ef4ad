"""Rewrites the page's table of figures from the recorded results, and draws their plots."""

from dataclasses import dataclass
from pathlib import Path

from bench.children import CHECKOUT
from bench.experiments import experiment
from bench.results import Results, load

PAGE = "performance.md"
_START, _END = "<!-- bench:figures -->", "<!-- /bench:figures -->"

# Runs at these commits had no mirrors, automatic checkpoints or service. By their releases:
_EARLY = {"0ab469c": "0.2.0"} | dict.fromkeys(
    ("035c482", "18d7c6c", "43c8377", "54a271b", "780b247"), "0.1.0"
)


@dataclass(frozen=True)
class Row:
    experiment: str
    defaults: str  # which of them the experiment leaves on, in the page's letters
    what: str
    figure: str  # {0[1][2]} is cell 2 of row 1 of the experiment's table 0


ROWS = (
    Row(
        "checkpoints",
        "M, C",
        "Client traffic per access, over 131,072 accesses and one checkpoint",
        "{0[4][1]} blocks",
    ),
    Row("checkpoints", "M, C", "The same, to open 1 GiB, put 64 KiB and close", "{0[1][1]} blocks"),
    Row("sizes", "M", "Traffic between the clouds per access, 1 GiB", "{0[1][3]}"),
    Row(
        "one-cloud", "none", "Client traffic per access, one cloud", "{0[0][1]} up, {0[0][2]} down"
    ),
    Row("loading", "M, C", "Client traffic per block loaded", "{0[0][1]} blocks"),
    Row("mirrors", "M", "Cloud storage for 64 MiB", "{0[1][3]}; without mirrors {0[0][3]}"),
    Row("sizes", "M", "The client's disk and peak memory, 1 GiB", "{0[4][3]}; {0[6][3]}"),
    Row(
        "terabyte",
        "none",
        "The same for 1 TiB, on a made-up state with no agents and no catalogue",
        "{0[2][3]}; {0[2][2]}",
    ),
    Row(
        "throughput",
        "none",
        "Throughput with blocks of 4 KiB; of 64 KiB",
        "{0[0][1]} accesses/s, {0[0][2]} MB/s; {0[3][2]} MB/s",
    ),
    Row("links", "M", "Throughput at 50 ms and 20 Mbit/s", "{0[0][2]} accesses/s"),
    Row(
        "cold-buckets",
        "M",
        "Throughput on imitated buckets (20 ms a GET, 50 ms otherwise, a tenth cached), "
        "without the SDKs' CPU time",
        "{0[1][1]} accesses/s; on disks {0[0][1]}",
    ),
    Row(
        "cluster",
        "M, C",
        "Four shards against one: 64 MiB, 6 Mbit/s each, a batch of 8,192",
        "{0[1][3]}",
    ),
    Row(
        "idle",
        "M",
        "Median read when idle, at 50 ms, and 5 ms between the clouds",
        "{0[0][1]}; plain store {0[1][1]}",
    ),
    Row(
        "burst",
        "M",
        "2,000 reads at once, 1 GiB, 50 ms and 20 Mbit/s: the 99th percentile",
        "{0[0][5]}; plain store {0[1][5]}",
    ),
    Row(
        "files",
        "M",
        "`put` and `get` of 5,000 small files, 1 GiB",
        "{1[0][1]} and {1[1][1]} files/s",
    ),
    Row(
        "sync",
        "M, S",
        "`sync` of 100,000 unchanged files, in 1 KiB blocks: opening; comparing; peak memory",
        "{0[1][3]} s; {0[1][4]} s (rsync {0[1][5]}); {0[1][6]} MiB, and {0[1][8]} in the service",
    ),
    Row(
        "mount",
        "M",
        "`cp` of 16 MiB into and out of a new mount of 64 MiB",
        "{0[0][1]} and {0[1][1]} MB/s",
    ),
    Row(
        "sharing",
        "M, S",
        "Writing and reading a file of 8 MiB, and files of 4 KiB, on a new volume of 64 MiB",
        "{0[0][2]} and {0[1][2]} MB/s; without the service {0[0][1]} and {0[1][1]}",
    ),
    Row(
        "s3",
        "S",
        "boto3's upload and download of 17 MiB through the gateway, new volume",
        "{0[0][3]} and {0[1][3]} MB/s",
    ),
    Row(
        "pace",
        "M",
        "Time per access against the mean, ± one standard error: random reads, writes; "
        "sequential reads, writes; one block; dummies",
        "{0[0][2]}, {0[1][2]}; {0[2][2]}, {0[3][2]}; {0[4][2]}; {0[5][2]}",
    ),
)


def write_report(folder: Path) -> None:
    results = load(folder)
    before, _, rest = (folder / PAGE).read_text().partition(_START)
    _, end, after = rest.partition(_END)
    if not end:
        raise ValueError(f"{PAGE} needs {_START} and then {_END}")
    lines = ["| What | Figure | Release | Defaults on | Experiment |", "|---" * 5 + "|"]
    lines += [f"| {row.what} | {_cells(row, results)} | `{row.experiment}` |" for row in ROWS]
    table = "\n".join(lines)
    (folder / PAGE).write_text(f"{before}{_START}\n\n{table}\n\n{_END}{after}")
    if folder.resolve() != CHECKOUT.resolve() / "docs":  # the manual shows no plot
        _draw_plots(results, folder)


def _cells(row: Row, results: Results) -> str:
    entry = results.get(row.experiment)
    if entry is None or entry["quick"]:  # a quick run has other sizes than the row names
        return "not measured | |"
    figure = row.figure.format(*(table["rows"] for table in entry["tables"]))
    figure = figure.replace(" B", " blocks")
    commit, version = entry["versions"]["commit"], entry["versions"]["twinveil"]
    if commit in _EARLY:
        return f"{figure} | {_EARLY[commit]} | none"
    # The commits that led up to 0.2.0 still carried the number before it.
    return f"{figure} | {'0.2.0' if version == '0.1.0' else version} | {row.defaults}"


def _draw_plots(results: Results, folder: Path) -> None:
    figures = {name: entry["figures"] for name, entry in results.items()}
    for name in results:
        if plot := getattr(experiment(name), "plot", None):
            plot(figures).savefig(
                folder / f"bench-{name}.png", dpi=120, metadata={"Software": None}
            )
