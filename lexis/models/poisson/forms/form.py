"""The one form behind additive and linear rates, and a Poisson model that has it.

    rate = exp(a[cell] + x'b) * R,    R = k + (z'g) exp(w'd)

With `linear=`, k is 1, z holds the linear terms and w their modifiers. With the identity link there
is only R: z is the whole formula, and k is the population's rate, or 0.

Near given coefficients the log rate is linear in the columns (x, gradient of log R). That *tangent*
is a log-linear model, so the sums, the sandwich and the predictions of one serve here too.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.errors import LexisError
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.records import Records
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.formula.parts import is_modifier, part_of
from lexis.models.poisson.excess import population_rates
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.rules import AtEvents
from lexis.models.poisson.sums import ExpectedSums, MomentBatch
from lexis.predict.rate_model import place_of

ROUNDING = 1e-6  # of the sizes of the parts of R: nearer than this to 0, it is on the boundary
_NEXT_TO_NONE = 1e-30


@dataclass(frozen=True, eq=False)
class RateForm:
    """The positions of the `linear` columns z and of the `modifiers` w, and the `terms` of z.

    Its methods take the (q, m) columns at `own`. While a fit climbs, w is measured from `origin`.
    """

    terms: frozenset[Term]
    linear: Ints
    modifiers: Ints
    is_additive: bool = False
    origin: Floats | float = 0.0

    @classmethod
    def of(cls, design: Design, terms: Collection[Term]) -> "RateForm":
        """That of a design in which these terms are linear."""
        own = design.terms.items()
        linear = [j for term, columns in own if term in terms for j in columns]
        modifiers = [j for term, columns in own if is_modifier(design, term) for j in columns]
        return cls(frozenset(terms), np.array(linear, dtype=int), np.array(modifiers, dtype=int))

    @classmethod
    def additive(cls, design: Design) -> "RateForm":
        """That of the identity link."""
        return replace(cls.of(design, design.terms), is_additive=True)

    @cached_property
    def own(self) -> Ints:
        """The columns that R depends on: z, and then w."""
        return np.append(self.linear, self.modifiers)

    def own_terms(self, design: Design) -> list[Term]:
        """The terms that R depends on."""
        return [term for term in design.terms if term in self.terms or is_modifier(design, term)]

    def parts(self, design: Design) -> tuple[Design, Design, Design]:
        """The designs of x, z and w, each by itself."""
        own = self.own_terms(design)
        written = tuple(term for term in design.written if term not in own)
        rest = replace(design.without(own), written=written)
        return rest, part_of(design, self.terms), part_of(design, {*own} - self.terms)

    def excess(self, beta: Floats, columns: Floats) -> Floats:
        """R - k."""
        z, _, modified = self._split(beta, columns)
        return np.asarray(beta[self.linear] @ z * modified)

    def gradient(self, beta: Floats, columns: Floats) -> Floats:
        """(q, m) That of R."""
        z, w, modified = self._split(beta, columns)
        return np.vstack([z * modified, w * (beta[self.linear] @ z * modified)]) if len(w) else z

    def curvature(self, beta: Floats, columns: Floats, weights: Floats) -> Floats:
        """(q, q) The weighted sum of the second derivatives of R."""
        size, found = len(self.linear), np.zeros((len(self.own), len(self.own)))
        if len(self.modifiers):
            w = columns[size:] - np.reshape(self.origin, (-1, 1))
            found[:, size:] = (self.gradient(beta, columns) * weights) @ w.T
            found[size:, :size] = found[:size, size:].T
        return found

    def factor(self, beta: Floats, columns: Floats) -> Floats:
        """R to predict with, without any population's rate. Within rounding of 0, it is 0."""
        z, _, modified = self._split(beta, columns)
        constant = float(not self.is_additive)
        value = constant + beta[self.linear] @ z * modified
        size = constant + np.abs(beta[self.linear]) @ np.abs(z) * modified
        return np.where(np.abs(value) < ROUNDING * size, 0.0, value)

    def _split(self, beta: Floats, columns: Floats) -> tuple[Floats, Floats, Floats | float]:
        z, w = np.split(columns, [len(self.linear)])
        if not len(w):
            return z, w, 1.0
        w = w - np.reshape(self.origin, (-1, 1))
        return z, w, np.exp(beta[self.modifiers] @ w)


def refuse_negative(is_negative: Bools, times: Rows) -> None:
    """Refuse a prediction in which the rate is negative, at these times or in these rows."""
    if is_negative.any():
        where = place_of(is_negative, times) or f" in row {int(np.argmax(is_negative))}"
        raise LexisError(
            f"The model's rate is negative{where}. It is kept from that only within the "
            "follow-up that it was fitted to.",
            "Keep to values and times like those in the data, or fit a log-linear model.",
        )


@dataclass(frozen=True, eq=False)
class FormModel(PoissonModel):
    """Its batches hold the design's columns. Its sums are the tangent's, moment by moment."""

    form: RateForm = field(kw_only=True)

    is_log_linear = False

    @classmethod
    def with_form(cls, model: PoissonModel, form: RateForm) -> "FormModel":
        """The `model` with another form. R depends on where its columns are 0."""
        centre = model.centre.copy()
        centre[form.own] = 0.0
        own = {name: getattr(model, name) for name in model.__dataclass_fields__}
        return replace(cls(**own, form=form), centre=centre, grid=None, margins=None)

    @property
    def unshared_terms(self) -> list[Term]:
        """Those that R depends on."""
        return self.form.own_terms(self.design)

    def constants(self, records: Records) -> Floats:
        """Each record's k."""
        if self.excess is not None:
            return population_rates(self, records)
        return np.full(len(records), float(not self.form.is_additive))

    def slopes_at_events(self, cases: Records, beta: Floats) -> AtEvents:
        """The tangent's columns at the events."""
        at, form = self.at_events(cases), self.form
        own = at.columns[form.own]
        at.columns[form.own] = form.gradient(beta, own) / (
            self.constants(cases) + form.excess(beta, own)
        )
        return at

    def linearise(self, beta: Floats, columns: Floats, times: Rows) -> Floats:
        """Overwrite the columns with the tangent's. Returns what `beta` times these leaves out."""
        form, own = self.form, columns[self.form.own]
        factor = form.factor(beta, own)
        refuse_negative(factor < 0, times)
        columns[form.own] = form.gradient(beta, own) / np.where(factor == 0, np.inf, factor)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(factor) - beta[form.own] @ columns[form.own])

    def level_counts(self, records: Records, conditioned: Collection[str] = ()) -> LevelCounts:
        """Those of each part of the model."""
        if self.form.is_additive:
            return super().level_counts(records, conditioned)
        sums: dict[Term, Floats] = {}
        for part, fixed in zip(self.form.parts(self.design), (conditioned, (), ()), strict=True):
            sums |= PoissonModel.level_counts(replace(self, design=part), records, fixed).sums
        return LevelCounts(sums)

    def sums(self, beta: Floats, log_rates: Floats, batch: Any) -> ExpectedSums:
        """Those of the tangent, whose second moments are the expected information."""
        return self._sums(beta, log_rates, batch, is_observed=False)

    def derivatives(self, beta: Floats, log_rates: Floats, batch: MomentBatch) -> ExpectedSums:
        """The expected events, with their first and second derivatives. R may be 0, or less."""
        return self._sums(beta, log_rates, batch, is_observed=True)

    def by_record(
        self, beta: Floats, log_rates: Floats, batch: Any
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """As for a log-linear model, in the tangent's columns."""
        tangent, order, *_ = self._tangent(beta, batch, is_observed=False)
        record, cell_index, mu, varying = tangent.by_record(self._of_x(beta)[order], log_rates)
        columns = np.vstack([tangent.fixed * sum_by(record, mu, tangent.fixed.shape[1]), varying])
        return record, cell_index, mu, columns[np.argsort(order)]

    def _moment_batch(self, records: Records) -> MomentBatch:
        """With each record's k, as a last fixed column."""
        batch = super()._moment_batch(records)
        return replace(batch, fixed=np.vstack([batch.fixed, self.constants(records)]))

    def _of_x(self, beta: Floats) -> Floats:
        return np.where(np.isin(np.arange(len(beta)), self.form.own), 0.0, beta)

    def _sums(
        self, beta: Floats, log_rates: Floats, batch: MomentBatch, is_observed: bool
    ) -> ExpectedSums:
        tangent, order, columns, factor = self._tangent(beta, batch, is_observed)
        form, own, back = self.form, self._of_x(beta)[order], np.argsort(order)
        sums = tangent.sums(own, log_rates)
        second = sums.second[np.ix_(back, back)]
        if is_observed:
            weights: Floats = np.zeros(0)
            if len(form.modifiers):
                weights = tangent.expected(own, log_rates)
                if len(factor) < len(weights):
                    weights = sum_by(batch.record, weights, len(factor))
                weights /= factor
            second[np.ix_(form.own, form.own)] = form.curvature(beta, columns, weights)
        return ExpectedSums(sums.expected[:-1], sums.first[back, :-1], second)

    def _tangent(
        self, beta: Floats, batch: MomentBatch, is_observed: bool
    ) -> tuple[MomentBatch, Ints, Floats, Floats]:
        """Its batch and order of columns; and the `own` columns and R, by record if they can be."""
        form, fixed, varying = self.form, self.design.fixed_columns, self.design.varying_columns
        stay, run = ~np.isin(fixed, form.own), ~np.isin(varying, form.own)
        columns, places = batch.fixed[np.append(~stay, True)], np.append(fixed[~stay], len(beta))
        if runs := not run.all():
            columns = np.vstack([columns.take(batch.record, axis=1), batch.varying[~run]])
            places = np.append(places, varying[~run])
        columns = columns[np.argsort(places)]
        factor, columns = columns[-1] + form.excess(beta, columns[:-1]), columns[:-1]
        if is_observed:
            factor[factor == 0] = _NEXT_TO_NONE
        else:
            factor = np.maximum(factor, ROUNDING * np.median(np.abs(factor)) + _NEXT_TO_NONE)
        slopes = form.gradient(beta, columns) / factor
        parts = [batch.fixed[:-1][stay], batch.varying[run]]
        order = [fixed[stay], varying[run]]
        parts[runs], order[runs] = (
            np.vstack([parts[runs], slopes]),
            np.append(order[runs], form.own),
        )
        exposure = batch.exposure * (factor if runs else factor.take(batch.record))
        tangent = MomentBatch(parts[0], parts[1], batch.record, exposure, batch.cell_index)
        return tangent, np.concatenate(order), columns, factor
