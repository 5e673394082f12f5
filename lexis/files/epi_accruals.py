"""The columns of `add_exposure` on their way back from R, which does not advance them."""

from collections.abc import Mapping

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.dates import DAYS_PER_UNIT
from lexis.core.errors import LexisError, listing, name_ids
from lexis.followup.accrual import KINDS, Accrual, accruals_of
from lexis.followup.records import FollowUp

# A dose is per one unit of time, and the follow-up is in that or another.
_PERS = sorted({a / b for a in DAYS_PER_UNIT.values() for b in DAYS_PER_UNIT.values()} - {1.0})


def with_accruals(follow_up: FollowUp, written: Mapping[str, Accrual] | None) -> FollowUp:
    """Columns accrue again, if each record starts with the values that the one before ended with.

    `written` is None where R has dropped our attribute, as most of its verbs do.
    """
    numeric = _numeric(follow_up)
    written = _found(follow_up) if written is None else written
    accruing = {name: how for name, how in written.items() if {name, how.dose} <= numeric}
    if orphans := [name for name in written if name in numeric and name not in accruing]:
        raise _refusal(f"{listing(orphans)} cannot accrue, since the dose was dropped in R.")
    running = _accruing(follow_up, accruing)
    for name, how in accruing.items():
        dose = running.start(how.dose)
        # Only the two clocks may jump, and only where the dose changes.
        may_jump = (dose != np.roll(dose, 1)) & (how.kind in ("since", "off"))
        stale = (running.continues & ~may_jump & ~running.accrues_on(name)) | ~(dose >= 0)
        if stale.any():
            raise _refusal(
                f"The records were cut in R, or the doses changed, so {name!r} does not hold its "
                f"value at each record's start ({name_ids(running.ids[stale])})."
            )
    return running


def _refusal(problem: str) -> LexisError:
    return LexisError(
        f"{problem} Read with accruing=False, drop the exposure's columns, and use add_exposure."
    )


def _found(follow_up: FollowUp) -> dict[str, Accrual]:
    """The columns under the names that we wrote.

    Others may use such names too, so part of a family counts only if it is seen to accrue.
    """
    numeric = _numeric(follow_up) - set(follow_up.layout.own_columns)
    parts = [name.rpartition("_") for name in follow_up.columns if name in numeric]
    found: dict[str, Accrual] = {}
    for stem in dict.fromkeys(stem for stem, _, kind in parts if kind in KINDS):
        total, has_dose = f"{stem}_total", f"{stem}_dose" in numeric
        doses = follow_up.frame[f"{stem}_dose"].to_numpy(float) if has_dose else np.empty(0)
        per = _per(follow_up, stem, doses) if has_dose and total in numeric else None
        made = accruals_of(stem, doses, per or 1.0)
        family = {name: how for name, how in made.items() if name in numeric}
        running = _accruing(follow_up, family if has_dose else {})
        if len(family) == len(KINDS) or (has_dose and any(_rises(running, n) for n in family)):
            if per is None and total in family and (doses > 0).any():
                raise _refusal(f"No two records show how fast {total!r} accrues.")
            found |= family
    return found


def _per(follow_up: FollowUp, stem: str, doses: Floats) -> float | None:
    """The time in which the total is seen to rise by the dose."""
    total = f"{stem}_total"
    for per in (1.0, *_PERS):
        if _rises(_accruing(follow_up, {total: accruals_of(stem, doses, per)[total]}), total):
            return per
    return None


def _numeric(follow_up: FollowUp) -> set[str]:
    return {str(name) for name, kind in follow_up.frame.dtypes.items() if kind.kind in "iuf"}


def _accruing(follow_up: FollowUp, accruing: Mapping[str, Accrual]) -> FollowUp:
    """With these columns accruing. Any that held only whole numbers were read as integers."""
    used = {*accruing, *(how.dose for how in accruing.values())}
    frame = follow_up.frame.astype(dict.fromkeys(used, float))
    return follow_up.with_frame(frame, accruing=accruing)


def _rises(running: FollowUp, name: str) -> bool:
    """Whether the column ever rises, from a record to the next, by just what accrues."""
    changes = running.continues & (np.diff(running.start(name), prepend=np.nan) > 0)
    return bool((changes & running.accrues_on(name)).any())
