"""What a model of persons asks of its data: one start, no gaps, and covariates known then.

A person counts as a whole, and so has one weight and one cluster, which `Sampling` holds. `Support`
refuses effects about which the data say too little for a standard error.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.memory import require_peak
from lexis.core.weights import Weights
from lexis.fitting.clusters import refuse_small_sets_of_persons
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.records import Needs, Records
from lexis.fitting.set_up import ModelData, set_up
from lexis.followup.columns import value_changes, weights_of
from lexis.followup.follow_up import FollowUp
from lexis.followup.transitions import choose_transitions
from lexis.formula.learn import Intercept
from lexis.formula.parse import Formula
from lexis.nonparametric.study import Study

_BY_RATES = "model each rate with lexis.cox or lexis.poisson, and combine them in lexis.MultiState"
_COLUMN = "lex_weight"
_NEGLIGIBLE = 1e-12
_SLIGHT = 1e-6


def common_origin(study: Study, method: str) -> float:
    """The position at which everybody's follow-up begins; it must then run without a break."""
    study.require_running_clock(method)
    spells, scale, origin = study.spells, study.scale, study.origin_of(study.spells)
    if (late := spells.is_first & (spells.entry > origin + spells.tolerance)).any():
        raise LexisError(
            f"There is late entry on {scale!r}: {count(int(late.sum()), 'person')} "
            f"({study.ids(late)}) came in after {origin:g}, and {method} needs everybody followed "
            "from one start. Give scale= one on which all start together, such as time since "
            f"entry; or keep those at risk at a landmark, and window there; or {_BY_RATES}."
        )
    require_unbroken(study, method)
    return origin


def require_unbroken(study: Study, method: str) -> None:
    """Refuse gaps in a person's follow-up, and a clock that is set back."""
    study.require_running_clock(method)
    spells, scale, first = study.spells, study.scale, study.spells.is_first
    if (gaps := ~first & (spells.entry > np.roll(spells.exit, 1) + spells.tolerance)).any():
        raise LexisError(
            f"There are gaps in the follow-up on {scale!r} ({study.ids(gaps)}), and {method} "
            "needs it unbroken. Keep the records of all states, if some were selected; or end "
            f"each person's follow-up at the first gap; or {_BY_RATES}."
        )


def records_behind(study: Study) -> FollowUp:
    """The records that make up the spells, which must be each person's first on the scale."""
    follow_up, spells = study.follow_up, study.spells
    person, last = follow_up.person, spells.is_last
    last_row = np.full(person[-1] + 1, -1)
    last_row[spells.person[last]] = spells.row[last]
    used = (np.arange(len(person)) <= last_row[person]) & ~np.isnan(follow_up.start(study.scale))
    return follow_up if used.all() else follow_up.subset(used)


def refuse_destination(columns: Collection[str]) -> None:
    """These models have one outcome, so the state entered cannot be among their columns."""
    if "lex_to" in columns:
        raise LexisError("lex_to has no meaning in this model. Fit one model for each state.")


def refuse_running_terms(formula: Formula, scales: Collection[str], alternative: str) -> None:
    """Refuse a formula that uses one of these time scales, or the destination."""
    refuse_destination(formula.columns)
    for scale in (name for name in formula.columns if name in (*scales, *formula.scales)):
        kind = "time scale" if scale in scales else "accruing column"
        raise LexisError(
            f"The formula uses the {kind} {scale!r}, which runs during follow-up. For its "
            f"value at entry, add a column: lx.assign(at_entry=lx.data.groupby('lex_id')"
            f"[{scale!r}].transform('first')). {alternative}"
        )


def read_persons(
    study: Study, to_states: Sequence[Any], needs: Needs
) -> tuple[ModelData, Records, Bools]:
    """The covariates of the study's persons. It warns of those who lack one.

    With the model's data come a record for each of the others, whose `events` are all of theirs,
    and their marks among all the persons of the study.
    """
    follow_up = records_behind(study)
    transitions = choose_transitions(follow_up, follow_up.layout.transient, to_states)
    require_fixed(follow_up, needs.columns)
    data = set_up(follow_up, transitions, replace(needs, cluster=needs.cluster or "lex_id"))
    if needs.cluster is not None:
        _require_one_cluster(follow_up, needs.cluster)
    selection = data.selection
    starts = selection.person_starts()
    firsts = np.flatnonzero(starts)
    events = np.add.reduceat(selection.events.astype(float), firsts)
    records = replace(selection.scattered(firsts), events=events)
    complete = np.zeros(len(follow_up), dtype=bool)
    complete[records.row] = True
    return data, records, complete[follow_up.first_of_person]


def require_fixed(follow_up: FollowUp, columns: Sequence[str]) -> None:
    """Refuse a covariate that changes within a person, if only by going missing."""
    later = ~follow_up.first_of_person
    if accruing := [name for name in columns if name in follow_up.layout.accruing]:
        raise LexisError(
            f"{listing(accruing)} accrues during follow-up, and a risk can depend only on what is "
            f"known at the start. Use the value at entry, or {_BY_RATES}."
        )
    for name in columns if later.any() else ():
        if (changed := value_changes(follow_up.frame[name], later)).any():
            raise LexisError(
                f"{listing([name])} changes during follow-up ({name_ids(follow_up.ids[changed])}). "
                "A risk or a mean count runs from the start, so it can depend only on what is "
                f"known then. Use the value at entry, or {_BY_RATES}."
            )


def _require_one_cluster(follow_up: FollowUp, name: str) -> None:
    if (changed := value_changes(follow_up.frame[name], ~follow_up.first_of_person)).any():
        raise LexisError(
            f"The cluster column {name!r} changes during follow-up "
            f"({name_ids(follow_up.ids[changed])}). A person is in one cluster, even after the "
            "last record. Use the value at entry."
        )


def columns_of(
    data: ModelData, formula: Formula, records: Records, intercept: Intercept, copies: int = 3
) -> tuple[ModelInfo, Floats]:
    """A formula without time scales on the records: its setting, and (p, n) columns.

    The fit will hold `copies` of the columns.
    """
    with records.naming_ids():
        setting = data.setting(formula, intercept, records=records, can_offset=True)
        design = setting.design
        refuse_small_sets_of_persons(design, data.account.used.persons)
        require_peak(
            8 * copies * len(design.names) * len(records),
            f"A model with {count(len(design.names), 'column')} on {count(len(records), 'row')}",
            "Use fewer terms, or merge levels.",
        )
        return setting, design.matrix(records.columns, len(records))


@dataclass(frozen=True, eq=False)
class Sampling:
    """n persons, with `weights` whose mean is 1, and each one's cluster if there are any.

    `unit` is the number of independent copies that a weight of 1 stands for, and is None where a
    person is one draw whatever the weight. `inflation` reduces the bias of a sandwich.
    """

    weights: Floats
    unit: float | None
    clusters: Ints | None = None
    inflation: Floats | float = 1.0

    @classmethod
    def of(cls, weights: Floats, are_copies: bool, clusters: Ints | None = None) -> "Sampling":
        """The sample with these weights. Copies of a person are all in that person's cluster."""
        mean = float(weights.mean())
        return cls(weights / mean, mean if are_copies and clusters is None else None, clusters)

    @property
    def size(self) -> int:
        """The number of independent draws."""
        if self.clusters is not None:
            return int(self.clusters.max()) + 1
        return round(len(self.weights) * (self.unit or 1))

    @property
    def copies(self) -> Floats:
        """(n,) The number of draws that each person is."""
        return np.rint(self.weights * self.unit) if self.unit else np.ones(len(self.weights))

    @property
    def shares(self) -> Floats:
        """(n,) What turns a derivative by a person's weight into a part of the sandwich."""
        plain = self.weights if self.unit is None else np.sqrt(self.weights / self.unit)
        return plain * self.inflation

    def parts(self, influence: Floats) -> Floats:
        """Independent parts, whose cross products are the covariance, from (k, n) derivatives."""
        parts = influence * self.shares
        return parts if self.clusters is None else sum_by(self.clusters, parts, self.size)


def weigh_persons(
    follow_up: FollowUp, weighting: Weights | None, method: str
) -> tuple[FollowUp, Weights | None]:
    """The persons with a weight above 0. The weights become a column, and so follow any subset."""
    if weighting is None:
        return follow_up, None
    values = weights_of(follow_up, weighting)
    follow_up = follow_up.with_frame(follow_up.frame.assign(**{_COLUMN: values}))
    if (changed := value_changes(follow_up.frame[_COLUMN], ~follow_up.first_of_person)).any():
        # A design's weight at entry would leave all its confounding in.
        remedy = "Give" if follow_up.layout.carried else "Use the weight at entry; or give"
        raise LexisError(
            f"The {weighting.argument} change during follow-up "
            f"({name_ids(follow_up.ids[changed])}). In {method} a person counts as a whole, even "
            f"after the last record, and so has one weight. {remedy} the "
            "changing weights to lexis.cox, lexis.poisson or lexis.aalen_johansen."
        )
    if not (counts := person_weights(follow_up, weighting)[follow_up.person] > 0).any():
        raise LexisError(f"All {weighting.argument} are 0, so nobody is left. Check them.")
    kept = follow_up if counts.all() else follow_up.subset(counts)
    return kept, replace(weighting, given=_COLUMN)


def person_weights(follow_up: FollowUp, weighting: Weights | None) -> Floats:
    """Each person's weight, in follow-up that comes from `weigh_persons`."""
    if weighting is None:
        return np.ones(np.count_nonzero(follow_up.first_of_person))
    weights: Floats = follow_up.frame[_COLUMN].to_numpy()[follow_up.first_of_person]
    return weights


class Support:
    """The (p, rows) columns of a fit, none aliased, of which the first `intercepts` add up to 1.

    A variance that is a sum of squared residuals, or of squared jumps, takes nothing from a group
    without events, nor from a person whom the model fits exactly. Such effects would look precise.
    """

    def __init__(self, x: Floats, names: Sequence[str], intercepts: int) -> None:
        self._names, self._intercepts = np.array(names, dtype=object), intercepts
        x = x - np.where(np.arange(len(x)) < intercepts, 0.0, x.mean(axis=1))[:, None]
        gram = x @ x.T
        size = np.sqrt(np.diag(gram))
        spread, axes = np.linalg.eigh(gram / np.outer(size, size))
        kept = spread > _NEGLIGIBLE
        self._axes = axes[:, kept] / np.sqrt(spread[kept])
        self._orthonormal = (self._axes.T / size) @ x

    def require_events(self, outcomes: Sequence[Bools | Ints], example: str) -> None:
        """Refuse effects that the rows with one of these outcomes cannot tell apart."""
        blind = []
        for rows in outcomes:
            part = self._orthonormal[:, rows]
            share, directions = np.linalg.eigh(part @ part.T)
            blind.append(directions[:, share < _NEGLIGIBLE])
        if names := self._along(np.hstack(blind)):
            raise LexisError(
                f"Too few events bear on {names}, as when {example}, so it has no standard error. "
                "Merge levels, leave their persons out with lx.query, or drop the term."
            )

    def refuse_lone_persons(self, rows_each: int = 1) -> None:
        """Refuse effects that one person decides. Each has as many rows, next to each other."""
        persons = self._orthonormal.reshape(len(self._orthonormal), -1, rows_each)
        leverage = np.einsum("pir,pir->i", persons, persons)
        lone = [np.empty((len(persons), 0))]
        for person in np.flatnonzero(leverage > 1 - _SLIGHT):
            directions, share, _ = np.linalg.svd(persons[:, person], full_matrices=False)
            lone.append(directions[:, share > 1 - _SLIGHT])
        if names := self._along(np.hstack(lone)):
            raise LexisError(
                f"One person decides {names}, as when a level has no other, so it has no standard "
                "error. Merge levels, or leave that person out with lx.query; or check for an "
                "outlier."
            )

    def _along(self, directions: Floats) -> str:
        """The covariates' columns that take part in these directions, for a message."""
        weights = np.abs(self._axes @ directions)
        involved = (weights > np.sqrt(_SLIGHT) * weights.max(axis=0)).any(axis=1)
        involved[: self._intercepts] = False
        return listing(self._names[involved], 8) if involved.any() else ""
