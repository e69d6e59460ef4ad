"""Checks that coupled runs of different workloads are exactly alike."""

from itertools import zip_longest

from tests.obliviousness.leak import LeakError
from tests.obliviousness.transcript import ones
from twinveil_protocol.wire import messages as m

WORK = (
    *("pads", "block seals", "block seal bytes", "block unseals", "block unseal bytes"),
    *("journal reads", "journal commits", "journal rows", "journal bytes", "journal deletes"),
    *("journal seals", "journal seal bytes", "journal unseals", "journal unseal bytes"),
)


def _blanked(value):
    """Byte strings are left to the checks of uniformity and freshness. All else must be equal."""
    if isinstance(value, tuple):
        return tuple(map(_blanked, value))
    return f"{len(value)} bytes" if isinstance(value, bytes) else value


def _shape(frame):
    message, keeps = frame.message, []
    if isinstance(message, m.Shuffle):
        keeps = [keep for _, keep in message.sources]
    elif isinstance(message, m.Fetch) and message.keep:
        keeps = [message.keep]
    fields = _blanked(tuple(vars(message).values()))
    return *frame[:4], type(message).__name__, fields, [len(ones(keep)) for keep in keeps]


def _same(runs, what, observe):
    first, *others = runs
    expected = observe(first)
    assert others and expected, f"there is nothing to compare in {what}"
    for run in others:
        for ours, theirs in zip_longest(expected, observe(run)):
            if ours != theirs:
                raise LeakError(f"{what}: {ours} for {first.name}, but {theirs} for {run.name}")


def same_views(runs):
    """Each cloud sees the same frames, of the same sizes, at the same times."""
    for cloud in range(runs[0].setup.clouds):
        _same(runs, f"the view of cloud {cloud}", lambda x, c=cloud: list(map(_shape, x.view(c))))


def same_answer_times(runs):
    """A caller's next access shows a cloud when the last one was answered."""
    _same(runs, "answer times", lambda run: run.answers)


def same_work(runs, kinds=None):
    """Reports every kind of work that differs, each at its first (time, amount) that does."""
    leaks = []
    for kind in kinds or WORK + ("checksums",) * (runs[0].setup.clouds == 2):
        try:
            _same(runs, kind, lambda run, kind=kind: list(run.work[kind].items()))
        except LeakError as leak:
            leaks.append(str(leak))
    if any(run.work["block rejections"] for run in runs) and not kinds:
        rejections = [list(run.work["block rejections"].items()) for run in runs]
        if any(other != rejections[0] for other in rejections):
            leaks.append(f"block rejections: {rejections}")
    if leaks:
        raise LeakError("; ".join(leaks))
