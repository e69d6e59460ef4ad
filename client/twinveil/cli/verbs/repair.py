"""`twinveil repair`"""

from twinveil import IntegrityError
from twinveil.cli.settings import Settings
from twinveil.cli.shared.repairs import damage_table, way_out, with_bar


def repair(settings: Settings) -> None:
    """Mend damaged levels, mirrors and checkpoints from the other cloud.

    It also finishes a `mirror on` or a rebuild that was interrupted.
    """
    from twinveil.service.requests import RepairCopies

    request = RepairCopies()
    outcome = settings.perform(request, with_bar("Repairing", request.carry_out))
    text = []
    if outcome.repaired:
        text += [f"Repaired {len(outcome.repaired)}:", damage_table(outcome.repaired)]
    if outcome.damage:
        text += [f"Could not repair {len(outcome.damage)}:", damage_table(outcome.damage)]
    settings.report(outcome, "\n".join(text) or "Nothing needed repair.")
    if outcome.damage:
        raise IntegrityError(
            f"no sound copy could be had for {len(outcome.damage)} of the damaged objects. "
            f"{way_out(outcome.damage)}"
        )
