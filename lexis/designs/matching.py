"""A matched cohort: controls drawn from the risk set of each start of treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Ints
from lexis.core.chunks import progress_bar
from lexis.core.errors import (
    LexisError,
    count,
    generator_of,
    listing,
    name_ids,
    positive_number,
    warn,
)
from lexis.core.groups import number_groups
from lexis.core.ranges import Ranges
from lexis.core.risksets import sweep
from lexis.designs.copies import carrying, new_names, require_records
from lexis.designs.time_zero import Copies, Treatment
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.followup.person_times import count_earlier
from lexis.models.cox.at_risk import read_grouping
from lexis.models.cox.sampling import distinct_ranks, members

_FEWER = "Draw fewer with controls=, or split afterwards."


def matched_cohort(
    lx: Lexis,
    state: State,
    *,
    controls: int = 5,
    match: Any = None,
    scale: str | None = None,
    seed: Any = None,
    fit: Any = None,
    cap: float | None = None,
    names: Mapping[str, str] | None = None,
    progress: bool = True,
) -> Lexis:
    """Match each person who starts treatment with controls who have not yet, and follow them all.

    The controls are followed at that index time, and are in the state that the treated person
    came from. Nothing later decides who is drawn: a control may serve again, or be treated later,
    and is then censored. The comparison is of starting with never starting, among those who start.

    Parameters
    ----------
    lx
        The follow-up, in which treatment is a state, as `Lexis.cut` makes it.
    state
        That state. Whoever is first seen in it has no index time and makes no set, unless a time
        since the state is 0 then.
    controls
        The number for each set, drawn without replacement. Where there are fewer, all are taken,
        and weighted to count as this many. A set with none is left out, with a warning.
    match
        A column or several, in which controls must equal the treated person at the index time.
    scale
        The scale of the index time; it may be left out when there is only one.
    seed
        The same seed and follow-up give the same sample.
    fit
        A Poisson or Cox fit to `lx` of the rate of entering `state`, to weight the controls for
        their censoring at treatment. It is needed if a confounder changes after the index time.
    cap
        The largest weight that `fit` may give. By default there is none.
    names
        Other names for the new columns, as in ``{"weight": "ipw"}``.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    Follow-up with a new id for each member of each set, and the new scale ``index_time``. ``set``
    counts from 1 in order of time, and ``arm`` is 1 for the treated and 0 for controls. `state` is
    merged with the state before it, and ``treated`` tells them apart. Columns go on changing as
    they did, so do not adjust for those that treatment affects. It carries the weights ``weight``
    and the clusters ``person``, which every analysis of it uses.

    See Also
    --------
    sequential_trials : Takes all controls, at chosen times.
    risk_sets : Draws controls for cases of an outcome.

    Examples
    --------
    >>> rows = pd.DataFrame({"exit": [3, 3, 2.5], "dead": [0, 1, 1], "began": [0.5, 2, None]})
    >>> cohort = lexis.Lexis(rows, exit={"t": "exit"}, exit_state="dead").cut("began", "Drug")
    >>> matched = lexis.matched_cohort(cohort, "Drug", controls=2, seed=1)
    >>> matched.data[["set", "person", "arm", "t", "index_time", "lex_dur", "weight"]]
       set  person  arm    t  index_time  lex_dur  weight
    0    1       1    1  0.5         0.0      2.5     1.0
    1    1       2    0  0.5         0.0      1.5     1.0
    2    1       3    0  0.5         0.0      2.0     1.0
    3    2       2    1  2.0         0.0      1.0     1.0
    4    2       3    0  2.0         0.0      0.5     2.0
    """
    follow_up = follow_up_of(lx).in_order_of_ids()
    if positive_number("controls", controls) % 1:
        raise LexisError(f"controls must be a whole number, not {controls!r}.")
    names, rng = (
        new_names(follow_up, ["arm", "set", "index_time", "treated"], names),
        generator_of(seed),
    )
    treatment = Treatment.of(follow_up, state, scale, names, fit, cap)
    start, tolerance = follow_up.start(treatment.scale), follow_up.layout.tolerance
    starts = treatment.begins & (np.abs(treatment.began() - start) <= tolerance)
    if not starts.any():
        raise LexisError(
            f"Nobody is seen to enter {listing([state])} and is followed from then on "
            f"{treatment.scale!r}, so there is no index time."
        )
    waiting = ~treatment.treated & (count_earlier(follow_up.person, treatment.treated) == 0)
    waiting &= ~np.isnan(start)
    rows = np.flatnonzero(starts | waiting)
    group = _groups(treatment, match, rows)

    # With time reversed, a record is at risk from its start, and no longer at its end.
    end = follow_up.end(treatment.scale)
    risk = sweep(-end[rows], -start[rows], starts[rows], group, tolerance=tolerance)
    first, stop = risk.ranges.first, risk.ranges.stop
    candidates = Ranges(first, np.where(starts[rows], first, stop), risk.size)
    order = np.argsort(-risk.times[risk.event_time_index], kind="stable")
    exposed, moment = rows[risk.event_rows[order]], risk.event_time_index[order]
    available = candidates.count()[moment]
    _report_unmatched(treatment, exposed, alone := available == 0)
    exposed, moment, available = exposed[~alone], moment[~alone], available[~alone]
    wanted = np.minimum(available, min(int(controls), len(rows)))

    request = f"Matching {count(len(exposed), 'set')}"
    require_records(follow_up, wanted.sum() + len(exposed), request, _FEWER)
    of_control, rank = distinct_ranks(available, wanted, rng)
    record = np.append(exposed, rows[members(candidates, moment[of_control], rank)])
    number = np.append(np.arange(len(exposed)), of_control)
    order = np.argsort(number * (len(follow_up) + 1) + np.where(starts[record], 0, record + 1))
    record, number = record[order], number[order]
    arm = starts[record].astype(np.int64)
    ends = np.where(arm, treatment.stops()[record], treatment.stops(treatment.begins)[record])
    require_records(follow_up, (ends - record).sum(), request, _FEWER)

    copies = Copies(record, ends, start[exposed][number], arm)
    with progress_bar("Matched cohort", progress):
        sets = treatment.follow(copies, "index_time", {"set": number + 1, "arm": arm}, _FEWER)
    # Each set's controls weigh the same in all, so that the arms are alike in what is matched.
    # Under carried weights, that is as much as the treated person stands for.
    weight = follow_up.carried_weights
    mean = candidates.sum_covering(weight[rows])[moment] / available
    like = np.divide(weight[exposed], mean, out=np.ones(len(mean)), where=mean > 0)
    share = np.where(arm, 1.0, (like * controls / wanted)[number])
    sets = carrying(sets, names, share[sets.frame["lex_id"].to_numpy() - 1])
    sets = sets.noting("treatment with no index time", (treatment.begins & ~starts).sum())
    return wrap(sets.noting("treatment with no control", alone.sum()))


def _groups(treatment: Treatment, match: Any, rows: Ints) -> Ints:
    """Number the `rows` by their values of `match`, and by the state apart from treatment."""
    follow_up = treatment.follow_up
    columns: list[Any] = [treatment.merged.state[rows]]
    for name in read_grouping(follow_up, match, "match"):
        if name in ("lex_id", "lex_state", "lex_to"):
            raise LexisError(
                f"match cannot hold {name}. Controls are other persons, in the state that the "
                "treated person came from."
            )
        values = follow_up.frame[name].take(rows)
        if (absent := pd.isna(values).to_numpy()).any():
            raise LexisError(
                f"The match column {name!r} is missing in {count(int(absent.sum()), 'record')} "
                f"({name_ids(follow_up.ids[rows[absent]])}). Fill it in, make missing a level of "
                "its own, or leave these persons out with lx.exclude."
            )
        columns.append(values)
    return number_groups(columns, len(rows), sort=False)[0]


def _report_unmatched(treatment: Treatment, exposed: Ints, alone: Bools) -> None:
    who = name_ids(treatment.follow_up.ids[exposed[alone]])
    remedy = "Match on fewer columns, or on wider groups."
    if alone.all():
        raise LexisError(f"None of those who start treatment has a control ({who}). {remedy}")
    if alone.any():
        warn(
            f"There is no control for {int(alone.sum()):,} of the {len(alone):,} starts of "
            f"treatment ({who}), which are left out. {remedy}"
        )
