"""A trial of starting treatment at each of several times, stacked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, run_heads
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.times import EPOCH_YEAR, count_before
from lexis.designs.copies import new_names, require_records, with_columns
from lexis.designs.time_zero import Copies, Treatment
from lexis.followup.breaks import scale_range
from lexis.followup.columns import value_changes
from lexis.followup.cutter import take_columns
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.followup.positions import as_moments, check_kind, has_calendar_days

_DAYS_IN_A_WEEK = 7
_FEWER = "Give fewer starts, split afterwards, or sample controls with lexis.matched_cohort."


def sequential_trials(
    lx: Lexis,
    state: State,
    starts: Any,
    *,
    scale: str | None = None,
    fit: Any = None,
    cap: float | None = None,
    running: Any = None,
    names: Mapping[str, str] | None = None,
    progress: bool = True,
) -> Lexis:
    """Emulate a trial of starting treatment at each of several times, and stack the trials.

    A trial takes everybody who is followed at its start, and was not treated at the start before.
    Those who have begun since are arm 1, and the others arm 0. The arms are not alike, so adjust
    for the confounders, which keep the values that they had when the arm was decided.

    Parameters
    ----------
    lx
        The follow-up, in which treatment is a state, as `Lexis.cut` makes it.
    state
        That state.
    starts
        The times of the trials: numbers, dates or time differences. Keep them close, since arm 1
        has survived from the beginning of treatment to the start. The first trial looks back as
        far as the second does; a single trial takes all who are known to have begun.
    scale
        Their time scale; it may be left out when there is only one.
    fit
        A Poisson or Cox fit to `lx` of the rate of entering `state`. Arm 0 is then censored at
        treatment and weighted for that, so that starting is compared with never starting. Without
        it, arm 0 stays arm 0 when treated, and starting now is compared with not starting now.
    cap
        The largest weight that `fit` may give. By default there is none.
    running
        Columns that are not to be frozen, such as your own weights or rates. Those of
        `Lexis.add_rates` never are. Do not adjust for one that treatment affects.
    names
        Other names for the new columns, as in ``{"weight": "ipw"}``.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    Follow-up with a new id for each person in each trial, and the new scale ``trial_time``. The
    column ``trial`` is the start, as a number on `scale`, and ``arm`` is 1 or 0. `state` is merged
    with the state before it, and ``treated`` tells them apart. The other columns are frozen at the
    start, or in arm 1 as treatment began; the time scales run on. It carries the weights
    ``weight`` and the clusters ``person``, which every analysis of it uses.

    See Also
    --------
    matched_cohort : A time zero for each person who starts.
    clone_censor_weight : One time zero, and a grace period.

    Examples
    --------
    >>> rows = pd.DataFrame({"exit": [3, 3, 1.5], "dead": [0, 1, 1], "began": [0.5, None, None]})
    >>> cohort = lexis.Lexis(rows, exit={"t": "exit"}, exit_state="dead").cut("began", "Drug")
    >>> trials = lexis.sequential_trials(cohort, "Drug", [1, 2])
    >>> trials.data[["person", "trial", "arm", "t", "trial_time", "lex_dur"]]
       person  trial  arm    t  trial_time  lex_dur
    0       1    1.0    1  1.0         0.0      2.0
    1       2    1.0    0  1.0         0.0      2.0
    2       3    1.0    0  1.0         0.0      0.5
    3       2    2.0    0  2.0         0.0      1.0
    """
    follow_up = follow_up_of(lx)
    names = new_names(follow_up, ["arm", "trial", "trial_time", "treated"], names)
    treatment = Treatment.of(follow_up, state, scale, names, fit, cap)
    running = _read_running(follow_up, running)
    labels, times = _read_starts(follow_up, treatment.scale, starts)
    first, stop = _trials_of_records(treatment, times)
    if not (stop > first).any():
        low, high = scale_range(follow_up, treatment.scale)
        raise LexisError(
            f"Nobody can enter a trial at any of starts ({listing(labels)}). The follow-up runs "
            f"from {low:.6g} to {high:.6g} on {treatment.scale!r}."
        )
    ends = treatment.stops(None if fit is None else treatment.begins)
    ends = np.where(treatment.treated, treatment.stops(), ends)
    require_records(
        follow_up,
        (stop - first).astype(float) @ (ends - np.arange(len(ends))),
        f"Stacking {count(len(times), 'trial')}",
        _FEWER,
    )
    record, trial = expand_ranges(first, stop)
    order = np.argsort(trial, kind="stable")
    record, trial = record[order], trial[order]
    arm = treatment.treated[record].astype(np.int64)
    copies = Copies(record, ends[record], times[trial], arm)
    with progress_bar("Sequential trials", progress):
        trials = treatment.follow(
            copies, "trial_time", {"trial": labels[trial], "arm": arm}, _FEWER
        )
    return wrap(_frozen(trials, treatment, record, running))


def _read_starts(follow_up: FollowUp, scale: str, starts: Any) -> tuple[Floats, Floats]:
    """The distinct starts in order, as they are shown and as times.

    A trial on a date begins when that day's entries, measurements and treatments have happened.
    Among dates, a whole year is its 1 January.
    """
    layout = follow_up.layout
    given = layout.times(starts if hasattr(starts, "dtype") else as_list(starts), "starts")
    if not len(given.values) or not np.isfinite(given.values).all():
        raise LexisError("starts is empty, or has a missing or infinite value. Give the times.")
    check_kind(given, "starts", scale, layout, scale_range(follow_up, scale))
    times = as_moments(given, scale, layout).values.copy()
    if given.are_numbers and has_calendar_days(scale, layout) and layout.year == 1:
        whole = (times % 1 == 0) & (np.abs(times) < 10_000)
        if whole.any():
            years = (times[whole] - EPOCH_YEAR).astype(np.int64).astype("M8[Y]")
            times[whole] = layout.times(years.astype("M8[s]"), "starts").values
    order = np.argsort(times, kind="stable")
    order = order[np.diff(times[order], prepend=-np.inf) > layout.tolerance]
    if given.are_numbers and layout.unit == "years" and len(order) > 1:
        (first, second), high = times[order[:2]], scale_range(follow_up, scale)[1]
        if first < high < second and second - first >= _DAYS_IN_A_WEEK:
            raise LexisError(
                f"starts would be in years, as the follow-up is, and all but the first are after "
                f"its end at {high:.6g}. Give days as pandas.to_timedelta(starts, 'D')."
            )
    return given.values[order], times[order]


def _trials_of_records(treatment: Treatment, times: Floats) -> tuple[Ints, Ints]:
    """Record i puts its person in the trials `first[i]:stop[i]`."""
    follow_up, treated = treatment.follow_up, treatment.treated
    start, tolerance = follow_up.start(treatment.scale), follow_up.layout.tolerance
    first = count_before(times, start, tolerance)
    stop = count_before(times, follow_up.end(treatment.scale), tolerance)
    stop = np.where(np.isnan(start), first, stop)

    # The latest earlier record in which the person was treated at some start.
    holds = treated & (stop > first)
    latest = np.roll(run_heads(holds | follow_up.first_of_person), 1)
    was_treated = ~follow_up.first_of_person & holds[latest] & (stop[latest] == first)

    own = first.clip(max=len(times) - 1)
    before = np.append(2 * times[0] - times[1] if len(times) > 1 else -np.inf, times[:-1])[own]
    heads = treatment.spell_heads()
    began = treatment.began()[heads]
    # Who turns up treated at the very start begins then, unless a window has hidden the beginning.
    turns_up = (np.abs(start[heads] - times[own]) <= tolerance) & ~_at_limit(follow_up)[heads]
    turns_up &= treated & np.isnan(began) & (stop > first) & ~was_treated
    if turns_up.any() and treatment.state not in follow_up.layout.incident:
        raise LexisError(
            f"Some persons are first seen in {listing([treatment.state])} just as a trial starts "
            f"({name_ids(follow_up.ids[turns_up])}). They may be earlier users and no new ones. "
            "Make the state with cut and new_scale='since_start', which tells when each began; or "
            "leave them out with lx.exclude. If all did begin at entry, say so with "
            f"lx.add_clock('since_start', since={treatment.state!r}, from_entry=True)."
        )
    is_new = np.where(np.isnan(began), turns_up, began > before + tolerance)
    stop = np.where(treated, np.minimum(stop, first + is_new), stop)
    return np.minimum(first + was_treated, stop), stop


def _at_limit(follow_up: FollowUp) -> Any:
    """Marks the records that begin where the user has cut off earlier follow-up."""
    layout, cut_off = follow_up.layout, np.zeros(len(follow_up), dtype=bool)
    for scale, (low, _) in layout.limits.items():
        slack = layout.tolerance + layout.day * (scale in layout.dated)
        cut_off |= (follow_up.start(scale) <= low + slack) & (low != 0)
    return cut_off


def _read_running(follow_up: FollowUp, running: Any) -> set[str]:
    """The columns that go on changing: reference rates, the user's, and the doses of these."""
    layout = follow_up.layout
    for name in (names := as_list(running)):
        column(follow_up.frame, name, "running")
    doses = [accrual.dose for name, accrual in layout.accruing.items() if name in names]
    return {*layout.rates, *names, *doses}


def _frozen(trials: FollowUp, treatment: Treatment, record: Ints, running: set[str]) -> FollowUp:
    """Give each copy the columns of the `record` that it began in, or of its treatment's first."""
    source, layout = treatment.merged, trials.layout
    is_treated = treatment.treated[record]
    rows = np.where(is_treated, treatment.spell_heads()[record], record)
    moving = {*layout.own_columns, *layout.carried, *treatment.names.values(), *running}
    copy = trials.frame["lex_id"].to_numpy() - 1
    columns = take_columns(source.frame, [n for n in source.columns if n not in moving], rows[copy])
    for name in layout.accruing.keys() - moving:
        at_start = trials.start(name)[run_heads(trials.first_of_person)]
        columns[name] = columns[name].where(is_treated[copy], at_start)
    later = ~source.first_of_person
    changed = [
        name
        for name in columns
        if isinstance(name, str)
        and (name in layout.accruing or value_changes(source.frame[name], later).any())
    ]

    def still(entries: Mapping[str, Any]) -> dict[str, Any]:
        return {name: entry for name, entry in entries.items() if name in moving}

    return with_columns(
        trials,
        columns,
        accruing=still(layout.accruing),
        counts=still(layout.counts),
        splits=still(layout.splits),
        frozen=(*layout.frozen, *changed),
    )
