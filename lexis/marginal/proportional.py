"""Fine and Gray's model for a risk, and Ghosh and Lin's for a mean count: one weighted fit."""

from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Bools
from lexis.core.chunks import single_threaded_blas
from lexis.core.errors import LexisError
from lexis.core.progress import progress_bar
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.marginal.persons import (
    columns_of,
    common_origin,
    last_spells,
    read_persons,
    refuse_running_terms,
)
from lexis.marginal.proportional_fit import FineGrayFit, GhoshLinFit, WeightedFit
from lexis.marginal.support import Support
from lexis.marginal.weights import Outcomes, WeightedRisk
from lexis.models.clusters import check_sandwich
from lexis.models.cox.blocks import RiskBlock
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.solve import climb
from lexis.models.data.selection import formula_for
from lexis.models.newton import typical_values
from lexis.nonparametric.comparisons import dead_ends, until_first
from lexis.nonparametric.counts import read_counts
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_study

Fitted = TypeVar("Fitted", bound=WeightedFit)


def fine_gray(
    lx: Lexis, formula: str, *, to_state: Any, scale: str | None = None, progress: bool = True
) -> FineGrayFit:
    """Model the cumulative incidence of one event, given competing ones (Fine and Gray 1999).

    The ratios are subdistribution hazard ratios: above 1 means a higher risk, but they are not
    rate ratios. Censoring must not depend on the covariates. The sandwich errors allow for
    estimating its distribution.

    Parameters
    ----------
    lx
        Follow-up in which everybody starts at one position on the scale, and has no gaps.
    formula
        A patsy right-hand side, of covariates that are fixed until the event.
    to_state
        The event is the first entry to this state, or to any of a list. Entry to a state from
        which nobody gets there is a competing event; other states are passed through.
    scale
        The time scale; it may be left out when there is only one.
    progress
        Whether long work shows a progress bar.

    Examples
    --------
    >>> mgus = lexis.datasets.load("mgus2")
    >>> mgus["end"] = np.where(mgus["pstat"] == 1, 1, 2 * mgus["death"])
    >>> states = {0: "MGUS", 1: "PCM", 2: "Dead"}
    >>> first = lexis.Lexis(mgus, exit={"months": "ptime"}, exit_state="end", states=states)
    >>> lexis.fine_gray(first, "age + sex", to_state="PCM").ratios().round(3)
              estimate     se  lower  upper
    sex[T.M]     0.771  0.143  0.536  1.109
    age          0.983  0.006  0.972  0.994
    """
    follow_up = follow_up_of(lx)
    if to_state is None:
        raise LexisError("Name the event with to_state=.")
    chosen = choose_transitions(follow_up, follow_up.layout.transient, to_state)
    chosen.require_events()
    study = read_study(follow_up, scale)
    causes = study.codes(chosen.to_states)
    rivals = dead_ends(study, causes)
    with progress_bar("Fine-Gray model", progress):
        return _fit(FineGrayFit, until_first(study, causes + rivals), formula, causes, rivals)


def ghosh_lin(
    lx: Lexis, formula: str, *, to_state: Any, scale: str | None = None, progress: bool = True
) -> GhoshLinFit:
    """Model the mean number of events per person, given that people die (Ghosh and Lin 2002).

    The ratios compare mean counts, which an early death lowers too. Everybody who is alive and
    followed is at risk, in whatever state, and every absorbing state ends the counting. Censoring
    must not depend on the covariates. The errors are by person, and allow for estimating its
    distribution.

    Parameters
    ----------
    lx, scale, progress
        As for `fine_gray`.
    formula
        A patsy right-hand side, of covariates that are fixed for each person.
    to_state
        The recurrent event, or the state whose entries are counted; or a list of them.

    Examples
    --------
    >>> bladder = lexis.Lexis(
    ...     lexis.datasets.load("bladder1").query("stop > start"),
    ...     entry={"t": "start"}, exit={"t": "stop"}, exit_state="status", id="id",
    ...     states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"}, recurrent="Recurrence",
    ... )
    >>> lexis.ghosh_lin(bladder, "number", to_state="Recurrence").ratios().round(2)
            estimate    se  lower  upper
    number      1.18  0.06   1.07    1.3
    """
    study, counted = read_counts(follow_up_of(lx), to_state, scale)
    fatal = study.codes(study.follow_up.layout.absorbing)
    with progress_bar("Ghosh-Lin model", progress):
        return _fit(GhoshLinFit, study, formula, counted, fatal)


def _fit(
    kind: type[Fitted], study: Study, formula: str, counted: list[int], fatal: list[int]
) -> Fitted:
    title = "Fine-Gray model" if kind is FineGrayFit else "Ghosh-Lin model"
    layout = study.follow_up.layout
    parsed = formula_for(formula, study.follow_up.columns, layout)
    refuse_running_terms(
        parsed,
        layout.scales,
        "For an effect that changes with time, use lexis.pseudo_regression at several times.",
    )
    origin = common_origin(study, f"the {title}")
    to_states = [layout.states[code] for code in counted]
    persons = read_persons(study, to_states, parsed.columns, parsed.label_columns)
    spells = study.spells.take(persons.complete[study.spells.person_numbers()])
    event, dead = spells.ending_in(counted), spells.ending_in(fatal)
    with single_threaded_blas:
        setting, x = columns_of(persons.data, parsed, persons.records, "none")
        design, centre = setting.design, typical_values(x)
        x -= centre[:, None]
        risk = WeightedRisk(_outcomes(spells, origin, event, dead, once=kind is FineGrayFit))
        cases, size = risk.outcomes.event_person, x.shape[1]
        parts = [(slice(None), risk)]
        block = RiskBlock(x, np.ones(size), parts, cases, risk.event_slots, slice(0, risk.size))
        solution = climb(
            lambda beta: RiskSums(block, beta).evaluation(), 0 * centre, len(cases), design.names
        )
        check_sandwich(setting, size, solution)
        solution.warn_of_faults(design.names)
        finite = np.flatnonzero(np.isfinite(solution.estimates()[0]))
        names = ["Intercept", *(design.names[j] for j in finite)]
        Support(np.vstack([np.ones(size), x[finite]]), names, 1).warn_of_lone_persons()
        ends = study.names(spells.next_state[dead])
        return kind(setting, risk, block, centre, solution, study.axis, ends)


def _outcomes(spells: Spells, origin: float, event: Bools, dead: Bools, once: bool) -> Outcomes:
    last = last_spells(spells)
    ended = dead | event if once else dead
    return Outcomes(
        origin=origin,
        exit=spells.exit[last],
        dead=dead[last],
        censored=~ended[last],
        event_person=spells.person_numbers()[event],
        event_time=spells.exit[event],
        tolerance=spells.tolerance,
    )
