"""Checks that nothing comes twice in a run, except a plan that is sent again unchanged."""

from tests.obliviousness.leak import LeakError


def _one_value_each(pairs, breach):
    assert pairs, f"nothing could show whether {breach}"
    first = {}
    for key, value in pairs:
        if first.setdefault(key, value) != value:
            raise LeakError(f"{breach}: {key!r:.80}, {first[key]!r:.80} and {value!r:.80}")


def plans_never_change(runs):
    """A fresh choice of dummies would leave the real slot as the one that both tries name."""
    for run in runs:
        sendings = run.transcript.sendings
        assert len(dict(sendings)) < len(sendings), "no plan was sent again"
        _one_value_each(sendings, "a plan changed")


def slots_are_named_once(runs):
    for run in runs:
        pairs = [((x.level, i), x.number) for x in run.transcript.namings for i in x.offsets]
        _one_value_each(pairs, "two plans name one slot")


def tweaks_never_repeat(runs):
    for run in runs:
        pairs = [(x.data, (x.cloud, x.place)) for x in run.transcript.tweaks]
        _one_value_each(pairs, "a tweak repeats")
        shares = [x.place[:2] for x in run.transcript.tweaks if x.place[2] == "mask"]
        assert len(set(shares)) < len(shares), "no share was sent again"


def slots_are_never_recognised(runs):
    """No upload, patch, share or shuffled slot equals another that the same cloud has seen."""
    for run in runs:
        pairs = [((x.cloud, x.data), x.place) for x in run.transcript.slots]
        _one_value_each(pairs, "a cloud sees one slot twice")
