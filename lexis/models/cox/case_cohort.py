"""Cox's model for a case-cohort sample (Lin and Ying 1993).

Cases have the weight 1. Of the cohort's n others, the m in the subcohort have the weight n / m. The
variance is that of a fit to the whole cohort, estimated by the inverse of the weighted information,
plus that of drawing the m: (1 - m / n) times the centred sum of squares of their influences.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, sum_by
from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.errors import LexisError, count, listing, name_ids, positive_number, warn
from lexis.core.weights import Weights
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Needs, formula_for
from lexis.fitting.set_up import set_up
from lexis.followup.columns import per_record, value_changes
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.models.cox.at_risk import AtRisk, counts_of
from lexis.models.cox.influence import by_record
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.model import cox_setting
from lexis.models.cox.risk_table import RiskTable
from lexis.models.cox.solve import solve
from lexis.models.fit import Fit
from lexis.models.parameters import Parameters


@dataclass(frozen=True, eq=False)
class _Sample:
    """Marks the persons who are cases, and those in the subcohort; and the size of the cohort."""

    is_case: Bools
    in_subcohort: Bools
    cohort_size: int

    @property
    def drawn(self) -> Bools:
        """Marks the subcohort's members who are not cases."""
        return self.in_subcohort & ~self.is_case

    @property
    def weight(self) -> float:
        """The number of persons that each of those stands for."""
        return float((self.cohort_size - self.is_case.sum()) / self.drawn.sum())

    def describe(self) -> str:
        return (
            f"{count(int(self.is_case.sum()), 'case')} and a subcohort of "
            f"{self.in_subcohort.sum():,}, from a cohort of {self.cohort_size:,}"
        )


class CaseCohortFit(Fit):
    """A Cox model of a case-cohort sample, as `lexis.case_cohort` returns it."""

    _title = "Case-cohort Cox model"
    _ratio_name = "hazard ratio"
    _is_conditional = True

    def __init__(self, setting: ModelInfo, solution: Solution, scale: str, sample: _Sample) -> None:
        super().__init__(setting, Parameters(setting.design.names, solution))
        self._scale, self._sample, self._weight = scale, sample.describe(), sample.weight

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}; {self._sample}. See .summary()>"

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return (self._scale,)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {
            "Fitted to": self._sample,
            "Weights": f"1 for cases, and {self._weight:.6g} for the rest of the subcohort",
            "Errors": "Lin and Ying's",
            "Baseline": f"on {self._scale}, with Efron ties",
        }


def case_cohort(
    lx: Lexis,
    formula: str,
    *,
    subcohort: Any,
    cohort_size: int,
    scale: str | None = None,
    to_state: Any = None,
) -> CaseCohortFit:
    """Fit Cox's model to a case-cohort study: all cases, and a random sample of the cohort.

    The estimate and its variance are Lin and Ying's (1993), with Efron's ties, as in R's
    ``cch(method="LinYing")``.

    Parameters
    ----------
    lx
        The follow-up of the cases and the subcohort, each from entry to the cohort. It may hold
        the rest of the cohort too, whose covariates are not used and may be missing.
    formula
        As for `cox`, without penalised terms.
    subcohort
        The column that is 1 or True for the members of a simple random sample of the cohort,
        cases or not, and 0 or False for all others.
    cohort_size
        The number of persons that the subcohort was drawn from.
    scale, to_state
        As for `cox`. A case is a person who enters `to_state`.

    Returns
    -------
    A fit with coefficients, ratios, contrasts and Wald tests, but no likelihood or curves: Lin and
    Ying's variance covers the coefficients alone.

    See Also
    --------
    cox : With `sampling_weights`, for stratified samples and for curves.
    risk_sets : Draws a nested case-control study.

    References
    ----------
    Lin, D. Y. and Ying, Z. (1993). Cox regression with incomplete covariate measurements. Journal
    of the American Statistical Association 88, 1341-1349.

    Examples
    --------
    >>> study = lx.assign(drawn=lx.data["lex_id"] % 2 == 0)
    >>> fit = lexis.case_cohort(study, "age + C(sex)", subcohort="drawn", cohort_size=228)
    >>> fit.ratios().round(3)
                 estimate     se  lower  upper
    C(sex)[T.2]     0.534  0.106  0.362  0.789
    age             1.004  0.011  0.982  1.026
    """
    carried_by(lx).refuse_weights(
        "case_cohort", "Multiply the subcohort's weights into them, and use lexis.cox."
    )
    follow_up = follow_up_of(lx)
    scale = follow_up.layout.scale(scale)
    transitions = choose_transitions(follow_up, None, to_state)
    transitions.require_events()
    parsed = formula_for(formula, follow_up.frame.columns, follow_up.layout)
    if parsed.penalised:
        raise LexisError(
            f"{parsed.penalised[0]} is a penalised term, which case_cohort does not fit. Use ns() "
            "for a curve and C() for groups."
        )
    if isinstance(subcohort, str) and subcohort in parsed.columns:
        raise LexisError(f"{subcohort!r} marks the subcohort, so it cannot be in the formula.")
    person = np.cumsum(follow_up.first_of_person) - 1
    is_case = np.bincount(person, transitions.events(follow_up)) > 0
    sample = _sample(is_case, _read_subcohort(follow_up, subcohort), cohort_size)
    weights = Weights((sample.is_case + sample.weight * sample.drawn)[person], is_sampling=True)
    data = set_up(follow_up, transitions, Needs.of(parsed, weights=weights, scale=scale))
    with progress_bar("Case-cohort model", True), single_threaded_blas:
        at_risk = AtRisk.of(data, scale, ())
        setting = cox_setting(data, parsed, at_risk, "event")
        table, solution = solve(RiskTable(at_risk, parsed, setting.design, "event", "efron"), data)
        solution.warn_of_faults(setting.design.names)
        scores = by_record(table, solution.beta, RiskSums.scores)
    by_person = sum_by(person[at_risk.records.row], scores, len(is_case))
    covariance = _lin_ying(solution.covariance, by_person[:, sample.drawn], sample.weight)
    setting = replace(setting, counts=counts_of(setting.design, at_risk))
    return CaseCohortFit(setting, replace(solution, covariance=covariance), scale, sample)


def _lin_ying(inverse_information: Floats, scores: Floats, weight: float) -> Floats:
    """The covariance, from the (p, m) unweighted scores of those who were drawn."""
    influence = weight * inverse_information @ (scores - scores.mean(axis=1, keepdims=True))
    return np.asarray(inverse_information + (1 - 1 / weight) * influence @ influence.T)


def _read_subcohort(follow_up: FollowUp, subcohort: Any) -> Bools:
    """Marks the persons in the subcohort."""
    what = f"The subcohort column {subcohort!r}" if isinstance(subcohort, str) else "subcohort"
    values, ids = per_record(follow_up, subcohort, "subcohort").astype(object), follow_up.ids
    if (absent := values.isna().to_numpy()).any():
        raise LexisError(
            f"{what} is missing for {name_ids(ids[absent])}. Give 0 to all who were not drawn, "
            "the cases outside the subcohort too."
        )
    if (other := ~values.isin([0, 1, True, False]).to_numpy()).any():
        raise LexisError(
            f"{what} must be 1 for its members and 0 for the others, but has "
            f"{listing(values[other].unique())} ({name_ids(ids[other])}). Recode it."
        )
    marked = values.to_numpy(dtype=bool)
    if (changes := value_changes(marked, ~follow_up.first_of_person)).any():
        raise LexisError(
            f"{what} changes within a person ({name_ids(ids[changes])}). The subcohort is drawn "
            "once, so give all of a person's records the same value."
        )
    return marked[follow_up.first_of_person]


def _sample(is_case: Bools, in_subcohort: Bools, cohort_size: Any) -> _Sample:
    if positive_number("cohort_size", cohort_size) % 1:
        raise LexisError(f"cohort_size must be a whole number of persons, not {cohort_size!r}.")
    sample = _Sample(is_case, in_subcohort, int(cohort_size))
    remedy = "cohort_size is the number of persons in the whole cohort, sampled or not."
    if (members := int(in_subcohort.sum())) > cohort_size:
        raise LexisError(
            f"The subcohort of {members:,} is larger than its cohort of {cohort_size:,}. {remedy}"
        )
    if len(is_case) > cohort_size:
        raise LexisError(
            f"The follow-up has {len(is_case):,} persons, more than the cohort of "
            f"{cohort_size:,}. {remedy}"
        )
    if (drawn := int(sample.drawn.sum())) < 2:
        raise LexisError(
            f"The subcohort has {count(drawn, 'person')} without the event, too few to stand for "
            "the cohort. Check subcohort= and to_state=."
        )
    if members < cohort_size == (is_case | in_subcohort).sum():
        warn(
            f"cohort_size is {cohort_size:,}, just the cases and the subcohort, so nobody is "
            f"weighted up. {remedy}"
        )
    return sample
