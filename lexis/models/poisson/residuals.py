"""The residuals of a rate model: each record's events d, beside its expected events m.

m is the fitted rate, summed along the record by the fit's own reading of time. The residuals are

    d - m,    (d - m) / sqrt(m)    and    sign(d - m) sqrt(2 (d log(d / m) - (d - m))).

A stratum's own rate is the one at which its weighted d and m add up to the same.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, sum_by
from lexis.core.errors import LexisError
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.followup.follow_up import FollowUp
from lexis.formula.columns import take_rows
from lexis.models.poisson.population_events import Unsplit
from lexis.models.poisson.rate import PoissonRateModel
from lexis.models.poisson.strata import Strata

_NUMBERS_AT_ONCE = 2_000_000
_ROW = "`record`"  # a name that no formula can use


def residuals(
    model: PoissonRateModel, source: ModelData | Unsplit | None, strata: tuple[str, ...], kind: str
) -> "pd.Series[float]":
    """One kind, for each record or row of the `source`."""
    data, index = _numbered(source)
    of = Strata.of(data, strata) if strata else None
    size = int(_NUMBERS_AT_ONCE / (model.parameters.model.cost * (model.width - model.levels + 4)))
    parts = data.batches(partial(_by_record, model, of), size + 1)
    row, stratum, weights, events, expected = np.hstack(parts)
    row, stratum = row.astype(np.intp), stratum.astype(np.intp)
    if of is not None:
        seen, fitted = sum_by(stratum, np.array([events, expected]) * weights, len(of.events))
        expected *= np.divide(seen, fitted, out=np.zeros(len(seen)), where=seen > 0)[stratum]
    events, expected = sum_by(row, np.array([events, expected]), len(index))
    values = np.where(np.bincount(row, minlength=len(index)) > 0, events - expected, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "pearson":
            values = np.where(values == 0, 0.0, values / np.sqrt(expected))
        elif kind == "deviance":
            values = np.sign(values) * np.sqrt(2 * scipy.special.kl_div(events, expected).clip(0))
    return pd.Series(values, index=index, name=kind)


def _numbered(source: ModelData | Unsplit | None) -> tuple[ModelData, pd.Index]:
    """The fit's records, and the labels of those that the user gave."""
    if isinstance(source, ModelData):
        rows = source.selection.source
        return source, pd.RangeIndex(len(rows)) if source.transitions else pd.Index(rows.ids)
    if source is None or not isinstance(given := source.cohort, FollowUp):
        raise LexisError("residuals needs the records in memory, and so a Lexis or a table.")
    cohort = given.with_frame(given.frame.assign(**{_ROW: np.arange(len(given))}))
    needs = replace(source.needs, columns=(*source.needs.columns, _ROW))
    return replace(source, cohort=cohort, needs=needs).split(), pd.RangeIndex(len(given))


def _by_record(model: PoissonRateModel, strata: Strata | None, records: Records) -> Floats:
    """(5, n) The records' rows, strata, weights, events and expected events."""
    fitted, size = model.parameters.model, len(records)
    frame = pd.DataFrame(records.columns, index=pd.RangeIndex(size), copy=False)
    rate, moments = model.rate(frame, lambda _: None), fitted.rule.moments(records)
    rate.refuses_no_excess = False
    along = rate.at(moments.record, take_rows(moments.times, slice(None), rate.scales))[0]
    expected = sum_by(moments.record, along * moments.exposure, size)
    if fitted.expected is not None:
        expected *= records.columns[fitted.expected]
    if fitted.excess is not None:
        expected += records.duration * records.columns[fitted.excess]
    row = records.columns.get(_ROW, records.row)
    stratum = np.zeros(size) if strata is None else strata.factor.codes(records.columns)
    return np.array([row, stratum, records.weights, records.events, expected], dtype=float)
