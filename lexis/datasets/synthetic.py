"""A synthetic register, drawn from known rates of illness and death.

Every log rate is linear in the time scales, so along a life line it is linear in elapsed time, and
a waiting time follows in closed form from one exponential draw.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, column
from lexis.core.errors import LexisError, check_choice, listing
from lexis.core.options import RegisterRate
from lexis.core.times import DAYS_PER_YEAR, EPOCH_YEAR, as_times, to_dates

_FIRST_ENTRY, _LAST_ENTRY, _END = (
    int(np.datetime64(day).astype(int)) for day in ("1990-01-01", "2006-12-31", "2014-12-31")
)
_AGES_AT_ENTRY = (30, 75)
_EMIGRATION_RATE = 0.01
_SCALES = ("age", "period", "tfi")
_CENTRES = {"age": 60, "period": 2000, "tfi": 0, "bmi": 25, "sbp": 130}
_SHARES = {
    "sex": {"female": 0.5, "male": 0.5},
    "smoking": {"never": 0.45, "former": 0.3, "current": 0.25},
    "region": {"east": 0.35, "north": 0.15, "south": 0.2, "west": 0.3},
}

_DEATH: dict[str, Any] = {
    "age": 0.09,
    "period": -0.02,
    "sex": {"male": 0.4},
    "smoking": {"former": 0.2, "current": 0.7},
    "treated": -0.2,
    "bmi": 0.02,
    "sbp": 0.01,
}
_ILLNESS: dict[str, Any] = {
    "age": 0.04,
    "period": 0.01,
    "sex": {"male": 0.3},
    "smoking": {"former": 0.1, "current": 0.4},
    "treated": -0.4,
    "bmi": 0.06,
    "sbp": 0.005,
}
# For each transition: the log rate at the centres, and the log rate ratios.
_TRUTH = {
    "illness": (-4.5, _ILLNESS),
    "death_well": (-5.2, _DEATH),
    "death_ill": (-4.2, _DEATH | {"tfi": -0.05}),
}


def register(n: int, seed: Any = None) -> pd.DataFrame:
    """Draw a synthetic register, with an intermediate illness and known true rates.

    People enter well, aged 30 to 75, between 1990 and 2006. They are followed until they die,
    emigrate (at 1% a year), or reach 2014-12-31. `register_rates` states the true rates.

    Events are dated to the nearest day, but at least a day after entry, and a death at least a day
    after the illness, so that no record has length zero.

    Parameters
    ----------
    n
        The number of persons.
    seed
        The same seed gives the same register.

    Returns
    -------
    One row a person: ``id``; the dates ``birth``, ``entry``, ``illness``, ``death`` (both missing
    unless seen during follow-up) and ``exit`` (the end of follow-up, for any reason); the
    categories ``sex``, ``smoking`` and ``region``; ``treated`` (0 or 1); and ``bmi`` and ``sbp``
    (systolic blood pressure). The covariates are fixed at entry, and independent of each other.

    Examples
    --------
    >>> people = lexis.datasets.register(1000, seed=1)
    >>> list(people.columns)
    ['id', 'birth', 'entry', 'illness', 'death', 'exit', 'sex', 'smoking', 'region', 'treated',
     'bmi', 'sbp']
    """
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise LexisError(f"n must be a whole number of persons from 1, not {n!r}.")
    rng = np.random.default_rng(seed)
    covariates = _draw_covariates(rng, n)
    entry = rng.integers(_FIRST_ENTRY, _LAST_ENTRY + 1, n).astype(float)
    birth = entry - np.ceil(rng.uniform(*_AGES_AT_ENTRY, n) * DAYS_PER_YEAR)
    emigration = entry + np.ceil(rng.exponential(DAYS_PER_YEAR / _EMIGRATION_RATE, n))
    last_day = np.minimum(np.maximum(emigration, entry + 1), _END)

    def days_until(transition: RegisterRate, start: Floats) -> Floats:
        age, period = (start - birth) / DAYS_PER_YEAR, EPOCH_YEAR + start / DAYS_PER_YEAR
        state = covariates.assign(age=age, period=period, tfi=0.0)
        return DAYS_PER_YEAR * _draw_wait(rng, state, transition)

    to_illness, to_death = days_until("illness", entry), days_until("death_well", entry)
    illness = _event_day(entry, np.where(to_illness < to_death, to_illness, np.inf), last_day)
    # The clock of the illness starts on its recorded day, so rounding does not shift durations.
    start = np.fmax(entry, illness)
    to_death = np.where(np.isnan(illness), to_death, days_until("death_ill", start))
    death = _event_day(start, to_death, last_day)

    days = {"birth": birth, "entry": entry, "illness": illness, "death": death}
    days["exit"] = np.fmin(death, last_day)
    dates = {name: to_dates(EPOCH_YEAR + day / DAYS_PER_YEAR) for name, day in days.items()}
    return pd.DataFrame({"id": np.arange(1, n + 1), **dates}).join(covariates)


def register_rates(frame: Any, transition: RegisterRate) -> Floats:
    """The true rates, per year, from which `register` is drawn.

    Each log rate is the sum of these terms. ``region`` has no effect.

    =================== =========== ============== =============
    Term                "illness"   "death_well"   "death_ill"
    =================== =========== ============== =============
    1                   -4.5        -5.2           -4.2
    age - 60            0.04        0.09           0.09
    period - 2000       0.01        -0.02          -0.02
    tfi                 0           0              -0.05
    sex male            0.3         0.4            0.4
    smoking former      0.1         0.2            0.2
    smoking current     0.4         0.7            0.7
    treated             -0.4        -0.2           -0.2
    bmi - 25            0.06        0.02           0.02
    sbp - 130           0.005       0.01           0.01
    =================== =========== ============== =============

    Parameters
    ----------
    frame
        The columns ``age``, ``period``, ``sex``, ``smoking``, ``treated``, ``bmi`` and ``sbp``,
        and for ``"death_ill"`` also ``tfi``, the years since the illness.
    transition
        ``"illness"``, ``"death_well"`` (death without the illness) or ``"death_ill"``.

    Returns
    -------
    An array with the rate at each row.

    Examples
    --------
    >>> woman = dict(sex="female", smoking="never", treated=0, bmi=25, sbp=130)
    >>> rates = lexis.datasets.register_rates(woman | {"age": [60, 70], "period": 2000}, "illness")
    >>> np.log(rates).round(2).tolist()
    [-4.5, -4.1]
    """
    check_choice("transition", transition, RegisterRate)
    frame = as_frame(frame, "frame")
    intercept, effects = _TRUTH[transition]
    log_rate = np.full(len(frame), intercept)
    for name, effect in effects.items():
        values = column(frame, name, "a variable of the true rate")
        if isinstance(effect, Mapping):
            log_rate += _level_effects(values, name, effect)
        else:
            numbers = as_times(values.astype(float) if values.dtype.kind == "b" else values, name)
            log_rate += effect * (numbers - _CENTRES.get(name, 0))
    rates: Floats = np.exp(log_rate)
    return rates


def _level_effects(values: "pd.Series[Any]", name: str, effects: Mapping[str, float]) -> Floats:
    codes, levels = pd.factorize(values)
    if strange := [level for level in levels if level not in _SHARES[name]]:
        raise LexisError(f"{name!r} has {listing(strange)}. Choose from {listing(_SHARES[name])}.")
    return np.array([effects.get(level, 0.0) for level in levels] + [np.nan])[codes]


def _draw_covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    categories = {
        name: pd.Categorical.from_codes(
            rng.choice(len(shares), n, p=list(shares.values())), pd.Index(list(shares))
        )
        for name, shares in _SHARES.items()
    }
    return pd.DataFrame(categories).assign(
        treated=rng.binomial(1, 0.3, n),
        bmi=rng.lognormal(np.log(26), 0.15, n).round(1),
        sbp=rng.normal(132, 16, n).round(),
    )


def _draw_wait(rng: np.random.Generator, state: pd.DataFrame, transition: RegisterRate) -> Floats:
    """Years until the cumulative rate, whose log rate rises steadily, reaches a random level."""
    effects = _TRUTH[transition][1]
    slope: float = sum(effects.get(scale, 0.0) for scale in _SCALES)
    level = rng.standard_exponential(len(state))
    return np.log1p(slope * level / register_rates(state, transition)) / slope


def _event_day(start: Floats, wait: Floats, last_day: Floats) -> Floats:
    """The nearest day after `start`; missing if the event comes after follow-up has ended."""
    return np.where(wait < last_day - start, start + np.maximum(np.round(wait), 1), np.nan)
