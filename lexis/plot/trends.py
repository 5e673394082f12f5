"""The effects of an age-period-cohort model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lexis.core.errors import LexisError, positive_number
from lexis.followup.units import year_in
from lexis.models.trends.fit import AgePeriodCohortFit
from lexis.plot.canvas import COLOURS
from lexis.plot.curves import curve

_RARE = 1e-3  # a year


def age_period_cohort(
    fit: AgePeriodCohortFit, *, per: float | None = None, level: float = 0.95, ax: Any = None
) -> tuple[Axes, Axes]:
    """Draw the rates by age, and beside them the cohort and period ratios, with shaded limits.

    The axes are in years, whatever the unit of the data. A dot marks the reference cohort.

    Parameters
    ----------
    fit
        A result of `lexis.age_period_cohort`.
    per
        The person-years that the rates are given for: by default 1,000, or 100,000 if rare.
    level
        The confidence level.
    ax
        A pair of axes to draw on; by default a new figure.

    Returns
    -------
    The axes of the rates, and those of the ratios.

    Examples
    --------
    >>> us = lexis.datasets.load("us_mortality").query("sex == 'male' and 40 <= age < 90")
    >>> table = us.assign(events=(us["rate"] * 1e4).round(), person_time=1e4)
    >>> table = table.assign(age_end=table["age"] + 1, year_end=table["year"] + 1)
    >>> rates, ratios = lexis.plot.age_period_cohort(lexis.age_period_cohort(table, period="year"))
    >>> rates.get_ylabel()
    'Rate per 1,000 person-years'
    """
    if not isinstance(fit, AgePeriodCohortFit):
        raise LexisError(
            "plot.age_period_cohort draws a result of lexis.age_period_cohort, not "
            f"{type(fit).__name__}."
        )
    effects = fit.effects(level=level)
    year = year_in(effects.attrs["unit"])
    reference = effects.attrs["reference_cohort"] / year
    if per is None:
        typical = effects.loc[effects["effect"] == "age", "estimate"].median() * year
        per = 100_000 if typical < _RARE else 1000
    effects = fit.effects(per=positive_number("per", per) * year, level=level)
    effects["at"] /= year
    of = dict(list(effects.groupby("effect")))
    rates, ratios = _pair(ax)

    rates.set(xlabel="Age (years)", ylabel=f"Rate per {per:,.10g} person-years")
    curve(of["age"], "at", [], rates, log=True, color=COLOURS[0])
    rates.set_title(f"Age: rates for those born in {reference:.6g}", fontsize="medium")

    cohort = f"Cohort, against {reference:.6g}, with the drift"
    curve(of["cohort"], "at", [], ratios, log=True, label=cohort, color=COLOURS[2])
    curve(of["period"], "at", [], ratios, log=True, label="Period, without it", color=COLOURS[1])
    ratios.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    ratios.plot(reference, 1, "o", color=COLOURS[2], markersize=5)
    ratios.set(xlabel="Year of birth (cohort), or calendar year (period)", ylabel="Rate ratio")
    drift = 100 * (fit.drift(level=level).iloc[0] - 1)
    title = "Drift: {estimate:+.1f}% a year ({lower:+.1f} to {upper:+.1f})".format(**drift)
    ratios.set_title(title.replace("-", "\N{MINUS SIGN}"), fontsize="medium")
    return rates, ratios


def _pair(ax: Any) -> tuple[Axes, Axes]:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(1, 2, figsize=(9.6, 4.2), width_ratios=[2, 3], layout="constrained")
        for panel in ax:
            panel.spines[["top", "right"]].set_visible(False)
    if np.shape(ax) != (2,) or not all(isinstance(panel, Axes) for panel in ax):
        raise LexisError("ax must be a pair of axes, as from plt.subplots(1, 2).")
    return ax[0], ax[1]
