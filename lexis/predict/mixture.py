"""Predictions averaged over the distribution of the random effects whose group is not named.

With the cumulative rate L at an effect of 0 and the frailty Z, the mean rate and count are E(Z)
times those at 0, and survival is E exp(-Z L). For a gamma of variance g that is (1 + g L)^(-1 / g).
Normal effects add up to one, of variance v, which the trapezoid rule integrates over; the
derivative of any mean by v is half that of its second derivative by the effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, listing
from lexis.fitting.penalised.frailty import FEW_GROUPS, Frailty
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.columns import Rows
from lexis.formula.design import ALL_GROUPS, NO_GROUP, Factor, averaged_key
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.rate_model import RateModel

_REACH = 7.0  # standard deviations
_UNEXPLAINED = 0.05  # a variance that moves no risk by more than 0.01


@dataclass(frozen=True)
class Mixture:
    """k variances, and the (k, rows) multiple of each that a row averages over.

    `errors` are the variances' standard errors, and `covariances` (k, p) are theirs with the
    coefficients. `groups` counts those behind each. One `is_apart` if its effects are not among
    the coefficients.
    """

    loadings: Floats
    variances: Floats
    errors: Floats
    is_gamma: Bools
    covariances: Floats
    groups: Floats
    is_apart: Bools

    @classmethod
    def of(cls, model: RateModel, rows: Rows, size: int, along_paths: bool = False) -> "Mixture":
        """For rows that `Design.read` has made."""
        design, solution, frailty = model.setting.design, model.solution, model.frailty
        covariance = model.covariance.covariance
        parts: list[tuple[Any, ...]] = []
        columns = solution.variances() if isinstance(solution, PenalisedSolution) else []
        for term, variance, error in columns:
            block = next(b for b in design.blocks if term.columns[0] in b.columns)
            factor = next(f for f in block.factors if f.random)
            loading = np.zeros(size)
            if variance and (averaged := rows[averaged_key(factor)]).any():
                if along_paths and block.varies:
                    raise LexisError(
                        f"{term.name} changes with time, so a curve cannot average over it. "
                        f"{advice_on_groups(model)}"
                    )
                first = design.on({**rows, factor.name: np.zeros(size, dtype=int)}, size)
                loading = averaged * first.stack([block])[term.columns[0] - block.columns[0]] ** 2
            own = np.zeros(len(covariance))
            parts.append((loading, variance, error, False, own, len(term.columns), False))
        if isinstance(frailty, Frailty) and design.frailty and frailty.variance:
            error, is_gamma = frailty.variance_error, design.frailty.random == "gamma"
            own = error * covariance[len(solution.beta)]
            loading, groups = 1.0 * rows[averaged_key(design.frailty)], frailty.groups
            parts.append((loading, frailty.variance, error, is_gamma, own, groups, True))
        if not parts:
            none, covariances = np.empty(0), np.empty((0, len(covariance)))
            return cls(np.empty((0, size)), none, none, none > 0, covariances, none, none > 0)
        return cls(*map(np.array, zip(*parts, strict=True)))

    @classmethod
    def along(cls, model: RateModel, frame: pd.DataFrame) -> "Mixture":
        """For the profiles that curves start from."""
        design = model.setting.design
        has_groups = any(factor.random for factor in design.factors.values())
        rows = design.read(frame, leave_out=model.scales) if has_groups else {}
        return cls.of(model, rows, len(frame), along_paths=True)

    def select(self, which: Any) -> "Mixture":
        """For some of the rows."""
        return replace(self, loadings=self.loadings[:, which])

    def log_mean(self) -> tuple[Floats, Floats]:
        """(rows,) The log of the mean frailty, and its (k, rows) derivatives by the variances."""
        slopes = self.loadings * ~self.is_gamma[:, None] / 2
        return self.variances @ slopes, slopes

    def cumulative(self, level: Floats, is_survival: bool) -> tuple[Floats, Floats, Floats]:
        """The mean of (rows, points) cumulative rates, or minus the log of the mean survival.

        Also its derivatives by the level, and (k, rows, points) by the variances.
        """
        if not self.loadings.any():
            no_slopes = np.broadcast_to(0.0, (len(self.variances), *level.shape))
            return level, np.broadcast_to(1.0, level.shape), no_slopes
        finite = np.isfinite(level)
        known = np.where(finite, level, 0.0)
        if is_survival:
            gamma, normal = (
                (self.variances * own) @ self.loadings for own in (self.is_gamma, ~self.is_gamma)
            )
            value, by_level, by_gamma, by_normal = _survival(known, gamma[:, None], normal[:, None])
            slopes = np.where(self.is_gamma[:, None, None], by_gamma, by_normal)
            slopes *= self.loadings[..., None]
        else:
            log_mean, by_variances = self.log_mean()
            by_level = np.exp(log_mean)[:, None] * np.ones_like(known)
            value = by_level * known
            slopes = by_variances[..., None] * value
        return np.where(finite, value, level), by_level, slopes

    def degrees(
        self, df: Floats, variance: Floats, by_log_rate: Any, slopes: Floats, loadings: Any = None
    ) -> Floats:
        """Satterthwaite's degrees of freedom, for values (..., rows) with these derivatives.

        The mean of a few groups' effects and their variance rest on those few alone.
        """
        loadings = self.loadings if loadings is None else loadings
        inverse = np.zeros(np.shape(variance))
        for k in np.flatnonzero(self.groups < FEW_GROUPS):
            between = by_log_rate**2 * loadings[k] * self.variances[k] / (self.groups[k] - 1)
            between = between + (slopes[k] * self.errors[k]) ** 2
            share = np.divide(between, variance, out=0 * inverse, where=variance > 0)
            if self.is_apart[k]:  # then `df` has the coefficients' share alone
                share = share + (share > 0) * np.sqrt((self.groups[k] - 1) / df)
            inverse += np.minimum(np.nan_to_num(share), 1.0) ** 2 / (self.groups[k] - 1)
        with np.errstate(divide="ignore"):
            return np.asarray(np.minimum(df, 1 / inverse))

    def added_variance(self, gradient: Floats, slopes: Floats) -> Floats:
        """What the estimated variances add, from gradients (p, ...) and (k, ...) in them."""
        mixed = np.tensordot(self.covariances, gradient, 1)
        return np.asarray(
            np.tensordot(self.errors**2, slopes**2, 1) + 2 * (slopes * mixed).sum(axis=0)
        )


def _survival(level: Floats, gamma: Floats, normal: Floats) -> Floats:
    """Minus the log of the mean survival, and its derivatives by the level and both variances."""
    spread = np.sqrt(normal)
    nodes: Floats = np.zeros(1)
    if spread.any():
        step = min(0.7, 0.5 / spread.max())
        nodes = step * np.arange(-int(_REACH / step) - 1, int(_REACH / step) + 2)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    sums, least, g = np.zeros((4, *level.shape)), None, np.maximum(gamma, 1e-100)
    for node, weight in zip(nodes, weights, strict=True):
        ratio = np.exp(spread * node)
        x = level * ratio
        own, surviving = np.log1p(g * x) / g, 1 / (1 + g * x)  # the survivors' mean gamma frailty
        least = own if least is None else least  # so that no survival underflows
        share, rate = weight * np.exp(least - own), x * surviving
        sums[0] += share
        sums[1] += share * ratio * surviving
        sums[2] += share * np.where(gamma > 0, (rate - own) / g, 0.0)
        sums[3] += share * (rate - (1 + gamma) * rate**2) / 2
    sums[1:] /= sums[0]
    sums[0] = np.where(level > 0, np.maximum(least - np.log(sums[0]), 0.0), 0.0)
    return sums


def has_variance(model: RateModel) -> bool:
    """Whether the rate differs between the groups of some random effect."""
    solution = model.solution
    return isinstance(solution, PenalisedSolution) and solution.table()["variance"].max() > 0


def advice_on_groups(model: RateModel) -> str:
    """How to ask for a prediction that needs no average."""
    name = min(model.setting.design.group_variables)
    return f"Name a group, or give {{{name!r}: {NO_GROUP!r}}} for one without an effect."


def require_start_at_entry(model: RateModel, profiles: Profiles) -> None:
    """Refuse a mean survival from a start at which people have been selected by surviving.

    Any scale on which all entered together tells, in the formula or not. One from 0 decides, since
    a new cohort may well enter at another age or date.
    """
    setting, frame = model.setting, profiles.frame
    if not setting.layout or not setting.design.group_variables or model.at_risk_again:
        return
    given, slack = {*profiles.starts, *frame.columns}, 2 * setting.layout.tolerance
    entries = {s: at for s, at in setting.common_entries.items() if s in given}
    from_zero = {s: at for s, at in entries.items() if abs(at) <= slack}
    for scale, entry in (from_zero if from_zero.keys() - setting.since else entries).items():
        start = profiles.starts.get(scale)
        start = Reader.of(setting).positions(frame, scale) if start is None else start
        late = start > entry + slack
        if late.any() and Mixture.along(model, frame[late]).loadings.any():
            raise LexisError(
                f"Those who are still at risk later on {scale!r} are less frail than those who "
                f"entered at {entry:g}. Predict from {entry:g}, and divide by the survival until "
                "the later start; or fit the model to the follow-up from that start. "
                f"Or: {advice_on_groups(model)}"
            )


def over_all_groups(model: RateModel, cohort: pd.DataFrame) -> pd.DataFrame:
    """A cohort to be averaged over the random effects, but for those that are held at one group."""
    names = model.setting.design.group_variables.intersection(cohort.columns)
    return cohort.assign(**{name: ALL_GROUPS for name in names if cohort[name].nunique() > 1})


def over_uncertain_groups(model: RateModel, cohort: pd.DataFrame) -> pd.DataFrame:
    """A cohort to be averaged over the random effects, but for those of a few large groups."""
    factors = [f for f in model.setting.design.factors.values() if f.random]
    many = [f for f in factors if len(f.labels()) >= FEW_GROUPS]
    names = {name for f in (*many, *_vague_effects(model)) for name in f.expression.variables}
    return cohort.assign(**dict.fromkeys(names & model.setting.design.group_variables, ALL_GROUPS))


def require_known_effects(model: RateModel, rows: pd.DataFrame, remedy: str) -> None:
    """Refuse a mean over groups' own effects, unless each is estimated well, and by itself.

    Shrunken effects vary less than the true ones, which biases a mean of risks.
    """
    for factor in _vague_effects(model):
        if (rows.filter(columns := list(factor.expression.variables)).nunique() > 1).any():
            raise LexisError(
                f"The groups of {factor.name} are too small or too many for a mean over their own "
                f"effects, which are shrunken and uncertain. {remedy.format(listing(columns))}"
            )


def _vague_effects(model: RateModel) -> Iterator[Factor]:
    design, solution = model.setting.design, model.solution
    if not isinstance(solution, PenalisedSolution) or not design.group_variables:
        return
    effects = [(t.name, v, solution.effective[t.columns].sum()) for t, v, _ in solution.variances()]
    if frailty := solution.frailty:
        effects.append(
            (frailty.name, frailty.variance, 0.0 if frailty.shares_noise else frailty.df)
        )
    for name, variance, df in effects:
        if (factor := design.factors.get(name)) is None:  # a slope
            continue
        is_joint = frailty and name == frailty.name and frailty.shares_noise
        unexplained = variance * (1 - (df + 1) / len(factor.labels()))
        if unexplained > _UNEXPLAINED or (variance and is_joint):
            yield factor
