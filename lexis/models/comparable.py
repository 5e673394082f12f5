"""Whether the likelihoods of two fits compare."""

from math import isclose
from typing import Any, NamedTuple

from lexis.core.errors import LexisError
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution


class TimeReading(NamedTuple):
    """How a fit read time. At records' starts or ends, `pieces` tells splits apart."""

    at: str
    pieces: float = 0.0


class Comparable(NamedTuple):
    """What decides whether two likelihoods compare.

    `terms` must be equal. `reading` is None for a step function that every reading can give.
    """

    setting: Setting
    df: float
    terms: dict[str, Any]
    reading: TimeReading | None
    solution: Solution


def check_same_reading(smaller: TimeReading | None, larger: TimeReading | None) -> None:
    """A step function lies within any reading, and a trend over the bands within the bands."""
    if smaller is None or (larger is None and smaller.at in ("start", "end")):
        return
    if larger is None:
        raise LexisError(
            "The first fit is smooth in time and the second is in steps, so the second does not "
            "contain it. Add the smooth terms to the second, or compare the fits by .aic."
        )
    if smaller.at != larger.at:
        raise LexisError(
            f"The fits read time differently, at={smaller.at!r} and at={larger.at!r}, so the "
            "second does not contain the first. Give both the same at=."
        )
    if not isclose(smaller.pieces, larger.pieces, abs_tol=1e-6):
        raise LexisError(
            "The fits read time on differently split records, so the second does "
            "not contain the first. Give both the same split, or do not split."
        )


def check_same_data(smaller: Comparable, larger: Comparable) -> None:
    for name, value in smaller.terms.items():
        if larger.terms.get(name) != value:
            raise LexisError(
                f"The fits have different {name}, so their likelihoods do not compare."
            )
    a, b = smaller.setting, larger.setting
    if a.account.are_copies != b.account.are_copies:
        raise LexisError("Only one of the fits has sampling weights. Give both the same.")
    pairs = [set(s.transitions.pairs) if s.transitions else None for s in (a, b)]
    one, other = a.account.used, b.account.used
    if (
        pairs[0] != pairs[1]
        or (one.persons, one.signature) != (other.persons, other.signature)
        or not isclose(one.events, other.events)
        or not isclose(one.person_time, other.person_time)
    ):
        described = [
            f"{s.account.used.describe(s.account.unit)} ({s.transitions or 'a table'})"
            for s in (a, b)
        ]
        raise LexisError(
            f"The fits are to different follow-up: {described[0]}, against {described[1]}. Fit "
            "both to the same persons and transitions, leaving out missing covariates first."
        )
