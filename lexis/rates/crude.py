"""The probabilities of death from the disease and from other causes, without causes of death."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, starts_of_runs
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, name_ids, warn
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    estimate_frame,
    log_limits,
    plain_limits,
    tail_probability,
    with_width,
)
from lexis.core.labels import described
from lexis.core.requests import require_rows
from lexis.core.weights import Weights, by_person, changing_copies
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.rates.cells import name_cells
from lexis.rates.crude_curve import CrudeCurve
from lexis.rates.net_report import ENDED, LATE
from lexis.rates.net_survival import LifeLines
from lexis.rates.reference_checks import check_sizes
from lexis.rates.relative_survival import read_patients

STATES = ("Excess", "Expected")


def crude_probabilities(
    lx: Lexis,
    rates: Any,
    *,
    scale: str | None = None,
    by: Any = None,
    times: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the probabilities of death from the disease and from other causes, with no model.

    It divides one minus the Kaplan-Meier estimate into the deaths that the population's rates
    account for, and the excess. These are the real world's probabilities, in which the two compete.
    The excess is never clipped: it is negative where there have been fewer deaths than expected.

    Parameters
    ----------
    lx, rates, scale, by, times, to_state, frequency_weights, sampling_weights, progress
        As for `relative_survival`, but the table need not reach back before a late entry.
    robust
        The standard errors are by person. False gives those of relsurv's ``cmp.rel``, which leave
        out that the patients' ages vary from sample to sample. That matters little for the excess,
        but makes the confidence interval of ``"Expected"`` far too narrow.
    level
        The confidence level. The interval is symmetric for the excess, and symmetric on the log
        scale for the expected deaths. Before the first death it is missing.

    Returns
    -------
    The columns ``time``, ``state``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and
    ``at_risk``. The state is ``"Excess"`` or ``"Expected"``.

    See Also
    --------
    relative_survival : Survival with the population's deaths left out.
    aalen_johansen : The same probabilities, from known causes of death.
    MultiState : The same, from a model of the excess rate.

    References
    ----------
    Cronin, K. A. and Feuer, E. J. (2000). Cumulative cause-specific mortality for cancer patients
    in the presence of other causes: a crude analogue of relative survival. Statistics in Medicine
    19, 1729-1740.

    Pohar Perme, M. and Pavlič, K. (2018). Nonparametric relative survival analysis with the R
    package relsurv. Journal of Statistical Software 87(8), 1-27.

    Examples
    --------
    >>> yearly = pd.DataFrame({"sex": [1, 2], "rate": [0.03, 0.02]})
    >>> rates = lexis.ReferenceRates(yearly, per=365.25)
    >>> lexis.crude_probabilities(lx, rates, times=365)[["state", "estimate"]].round(3)
          state  estimate
    0    Excess     0.572
    1  Expected     0.018
    """
    tail_probability(level)
    if "state" in as_list(by):
        raise LexisError("The column 'state' in by= clashes with one of the result. Rename it.")
    follow_up = follow_up_of(lx)
    weights = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    carried_by(lx).refuse_clusters("crude_probabilities", "Use lexis.relative_survival.")
    scale, asked, lines, group, labels = read_patients(
        follow_up, rates, scale, by, times, to_state, weights, weighted=False
    )
    robust = by_person(robust, True, weights is not None and weights.is_sampling)
    if robust and (odd := starts_of_runs(lines.copies) & ~starts_of_runs(lines.person)).any():
        raise changing_copies(name_ids(follow_up.ids[lines.rows[odd]]))
    if asked is not None:
        require_rows(len(STATES) * len(labels), len(asked), working=4)

    parts: list[dict[str, Any]] = []
    doubts: dict[str, list[tuple[float, int]]] = {LATE: [], ENDED: []}
    observed = expected = 0.0
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    with progress_bar("Crude probabilities", progress):
        for number, rows in enumerate(members):
            seen = _until(lines.select(rows), asked)
            curve = CrudeCurve(seen, np.empty(0) if asked is None else asked)
            known = _known(curve, seen.tolerance)
            if curve.grid[curve.begins] > seen.tolerance:
                doubts[LATE].append((curve.grid[curve.begins], number))
            if not known[-1] and curve.ends < len(known) - 1:
                doubts[ENDED].append((curve.grid[curve.ends], number))
            parts += _rows(curve, known, asked, number, robust, level)
            observed, expected = observed + seen.weight[seen.died].sum(), expected + curve.expected
            report_progress(number + 1, len(members))

    unit = float(lines.weight.mean())
    check_sizes(lines.reference, round(observed / unit), expected / unit, all_causes=True)
    for message, places in doubts.items():
        if places:
            warn(message.format("; ".join(f"{t:.4g} in {_name(labels, k)}" for t, k in places[:5])))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    keys = labels.take(columns["group"]).reset_index(drop=True)
    states = pd.Categorical.from_codes(columns["state"], pd.Index(STATES))
    keys.insert(0, "state", pd.Series(states))
    keys.insert(0, "time", columns["time"])
    frame = estimate_frame(keys, {name: columns[name] for name in ESTIMATE_COLUMNS})
    frame["at_risk"] = columns["at_risk"]
    frame.attrs["curve"] = "crude"
    if asked is None:
        frame.attrs["steps"] = True
    names = follow_up.layout.scale_names
    return described(frame, "crude probability of death", names, names.name(scale))


def _name(labels: pd.DataFrame, group: int) -> str:
    return name_cells(labels.iloc[[group]]) if labels.shape[1] else "the cohort"


def _until(lines: LifeLines, asked: Floats | None) -> LifeLines:
    """As far as is asked for; and a little beyond the first entry, so that somebody is at risk."""
    if asked is None:
        return lines
    return lines.until(max(asked.max(), lines.entry.min() + 4 * lines.tolerance))


def _known(curve: CrudeCurve, tolerance: float) -> Bools:
    """Not before a late first entry, nor after the risk set is first empty, unless all died."""
    place = np.arange(len(curve.grid))
    has_begun = (place >= curve.begins) | (curve.grid[curve.begins] <= tolerance)
    known: Bools = has_begun & ((place <= curve.ends) | (curve.survival[curve.ends] == 0))
    return known


def _rows(
    curve: CrudeCurve, known: Bools, asked: Floats | None, group: int, robust: bool, level: float
) -> list[dict[str, Any]]:
    """The columns of one group's result, for each state."""
    times = curve.grid if asked is None else asked
    at = curve.places(times)
    if robust:
        # Before the first death, the spread of the population's rates says nothing of doubt.
        variances = curve.variances_by_person() * (curve.survival < 1)
    else:
        variances = curve.martingale_variances()
    estimates, errors = np.where(known, [curve.estimates, np.sqrt(variances)], np.nan)[..., at]
    parts = []
    for state, limits_of in enumerate((plain_limits, log_limits)):
        limits = with_width(limits_of(estimates[state], errors[state], level), at > curve.begins)
        limits["upper"] = np.minimum(limits["upper"], np.maximum(estimates[state], 1.0))
        keys = {"group": np.full(len(at), group), "state": np.full(len(at), state)}
        parts.append({"time": times, "at_risk": curve.at_risk[at]} | keys | limits)
    return parts
