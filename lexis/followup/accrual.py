"""Columns that accrue along a record, such as cumulative dose, at a speed of the record's own.

Whatever cuts or reads time passes around `starts`: each running column's value where the records
start. An accruing column brings its speeds along in the same mapping, under `speed_key(name)`, so
that no selection of rows can part the two. A column without an entry there is a scale, at speed 1.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats

KINDS = ("time", "total", "since", "off")
_SPEED = "lex_speed:"
# A column that stands still is on a threshold if only this share of its value is between them.
_ROUNDING = 1e-9
_SHORT_DIGITS, _NOISE = 7, 1e-10


class Accrual(NamedTuple):
    """How a column accrues.

    Attributes
    ----------
    dose
        The column of current doses, from which its speed follows.
    kind
        "total" runs at the dose, "time" while there is one, "off" while there is none, and
        "since" always.
    slowest
        Its lowest speed above 0, which turns the tolerance of time into one of its values.
    per
        The time on the scales in which "total" rises by the dose: 1 / 365.25 for a daily dose in
        follow-up in years.
    """

    dose: str
    kind: str
    slowest: float = 1.0
    per: float = 1.0

    def speed(self, dose: Floats) -> Floats:
        """Its speed on records with these doses."""
        if self.kind == "total":
            return dose if self.per == 1 else dose / self.per
        if self.kind == "since":
            return np.ones(len(dose))
        return (dose > 0 if self.kind == "time" else dose == 0).astype(float)


def accruals_of(name: str, doses: Floats, per: float = 1.0) -> dict[str, Accrual]:
    """The accruing columns of the exposure `name`, which is taken at these doses `per` a time."""
    taken, dose = doses[doses > 0], f"{name}_dose"
    total = Accrual(dose, "total", float(taken.min()) / per if len(taken) else 1.0, per)
    return {f"{name}_{kind}": total if kind == "total" else Accrual(dose, kind) for kind in KINDS}


def speed_key(name: str) -> str:
    """Where `starts` holds the speeds of an accruing column."""
    return f"{_SPEED}{name}"


def running_in(starts: Mapping[str, Any]) -> list[str]:
    """The names in `starts` that are columns, and not speeds."""
    return [name for name in starts if not name.startswith(_SPEED)]


def only(starts: Mapping[str, Floats], names: Collection[str]) -> dict[str, Floats]:
    """The part of `starts` that is about these columns."""
    return {key: values for key, values in starts.items() if key.removeprefix(_SPEED) in names}


def gain(starts: Mapping[str, Floats], name: str, elapsed: Any) -> Any:
    """How much a column rises in the time `elapsed`."""
    speed = starts.get(speed_key(name))
    return elapsed if speed is None else speed * elapsed


def margin(starts: Mapping[str, Floats], name: str, tolerance: float) -> Any:
    """How near a column must be to a value to be on it, given the tolerance of time."""
    speed = starts.get(speed_key(name))
    if speed is None:
        return tolerance
    return np.where(speed > 0, speed * tolerance, _ROUNDING * np.abs(starts[name]))


def tidied(values: Floats) -> Floats:
    """Whoever has taken 100 tablets stays at 100, and not a rounding error below that threshold."""
    digits = _SHORT_DIGITS - np.ceil(np.log10(np.maximum(values, 1e-10))).astype(np.intp)
    factor = (10.0 ** np.arange(20)).take(digits, mode="clip")
    short = np.rint(values * factor) / factor
    return np.where(np.abs(short - values) <= _NOISE * values, short, values)


def equalised(sums: Floats, doses: Floats) -> Floats:
    """Sums of `doses`, with one value for those that only rounding parts, as 0.1 + 0.2 and 0.3."""
    codes, distinct = pd.factorize(sums)
    given = np.sort(pd.unique(doses))
    known = np.union1d(distinct, given)
    group = np.cumsum(np.diff(known, prepend=-np.inf) > _NOISE * known) - 1
    chosen = np.empty(len(known))
    chosen[group] = tidied(known)
    chosen[group[np.searchsorted(known, given)]] = given
    return np.asarray(chosen[group[np.searchsorted(known, distinct)]][codes])
