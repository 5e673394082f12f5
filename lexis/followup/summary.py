"""Follow-up for the user to read: its summary, its stacked records, and its display."""

import html
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import expand_ranges
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.breaks import scale_range
from lexis.followup.columns import check_grouping
from lexis.followup.cutter import take_columns
from lexis.followup.follow_up import FollowUp

_TOTALS = ("records", "events", "person_time", "persons", "weighted_events", "weighted_person_time")
_SHOWN_RECORDS = 6


def summarize(follow_up: FollowUp, by: Any = None) -> pd.DataFrame:
    """A row for each occupied state, within each group. Missing values form a group."""
    states = follow_up.layout.states
    if clashes := [state for state in states if state in _TOTALS]:
        raise LexisError(f"The state {clashes[0]!r} has the name of a summary column. Relabel it.")
    keys = [column(follow_up.frame, name, "by") for name in as_list(by) if name != "lex_state"]
    for name in follow_up.layout.accruing.keys() & as_list(by):
        check_grouping(follow_up, name, "by")
    keys.append(follow_up.frame["lex_state"])
    grouped = pd.Series(follow_up.person).groupby(keys, observed=True, dropna=False)
    persons = grouped.nunique()
    group, size = grouped.ngroup().to_numpy(), len(persons)

    pairs = group * len(states) + follow_up.next_state
    endings = np.bincount(pairs, minlength=size * len(states)).reshape(size, len(states))
    table = pd.DataFrame(endings, index=persons.index, columns=pd.Index(states, dtype=object))
    table = table.assign(
        records=endings.sum(axis=1),
        events=np.bincount(group[follow_up.is_event], minlength=size),
        person_time=np.bincount(group, follow_up.duration, size),
        persons=persons.to_numpy(),
    )
    if follow_up.layout.sampling_weights is None:
        return table
    weights = follow_up.carried_weights
    return table.assign(
        weighted_events=np.bincount(group, weights * follow_up.is_event, size),
        weighted_person_time=np.bincount(group, weights * follow_up.duration, size),
    )


def stack(follow_up: FollowUp) -> pd.DataFrame:
    """Repeat each record for every destination that its state is seen to lead to."""
    frame, layout = follow_up.frame, follow_up.layout
    if "lex_event" in frame.columns:
        raise LexisError("stack makes the column 'lex_event'. Rename or drop your own.")
    counts = follow_up.transition_counts
    origin, destination = np.nonzero(counts - np.diag(counts.diagonal()))
    first, stop = (np.searchsorted(origin, follow_up.state, side) for side in ("left", "right"))
    if (lost := first == stop).any():
        states = [layout.states[k] for k in np.unique(follow_up.state[lost])]
        warn(
            f"Nobody leaves {listing(states)}, so the stack has no rows for "
            f"{count(int(lost.sum()), 'record')} there, with person-time "
            f"{follow_up.duration[lost].sum():,.10g} ({name_ids(follow_up.ids[lost])}). If that is "
            "time at risk, model lex_to in lexis.poisson or lexis.cox, which count it."
        )
    record, transition = expand_ranges(first, stop)
    to = destination[transition]
    stacked = pd.DataFrame(take_columns(frame, frame.columns, record), copy=False)
    place = len(layout.own_columns)
    stacked.insert(place, "lex_to", pd.Series(layout.labelled(to).remove_unused_categories()))
    stacked.insert(place + 1, "lex_event", (follow_up.next_state[record] == to).astype(int))
    return stacked


def as_text(follow_up: FollowUp) -> str:
    """The display in a terminal."""
    with pd.option_context("display.max_rows", _SHOWN_RECORDS, "display.show_dimensions", False):
        records = repr(follow_up.frame)
    return "\n".join([*_overview(follow_up), "", records])


def as_html(follow_up: FollowUp) -> str:
    """The display in a notebook. The two classes keep MathJax away from users' dollar signs."""
    heading, *lines = (html.escape(line) for line in _overview(follow_up))
    records = follow_up.frame.to_html(max_rows=_SHOWN_RECORDS, max_cols=20, border=0)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{heading}</strong><br>'
        f"{'<br>'.join(lines)}</p>{records}</div>"
    )


def _overview(follow_up: FollowUp) -> list[str]:
    layout, counts = follow_up.layout, follow_up.transition_counts
    moves = [
        f"{layout.states[a]} -> {layout.states[b]} {counts[a, b]:,}"
        for a, b in zip(*np.nonzero(counts), strict=True)
        if a != b
    ]
    kinds = dict.fromkeys(layout.absorbing, " (absorbing)")
    kinds |= dict.fromkeys(layout.recurrent, " (recurrent event)")
    lines = [
        f"Lexis: {count(follow_up.n_persons, 'person')}, "
        f"{count(len(follow_up), 'record')}, {count(counts.sum() - np.trace(counts), 'event')}, "
        f"person-time {follow_up.duration.sum():,.10g}"
        + (f" {layout.unit}" if layout.year != 1 else ""),
        "Time scales: " + "; ".join(_describe_scale(follow_up, scale) for scale in layout.scales),
        "States: " + ", ".join(f"{state}{kinds.get(state, '')}" for state in layout.states),
        "Transitions: " + ("; ".join(moves) or "none"),
    ]
    if layout.accruing:
        lines.insert(2, "Accruing: " + ", ".join(layout.accruing))
    if layout.sampling_weights is not None:
        weights = follow_up.carried_weights
        span = f", from {weights.min():.3g} to {weights.max():.3g}" if len(weights) else ""
        lines.append(f"Sampling weights: {layout.sampling_weights}{span} (not in the counts above)")
    if layout.cluster is not None:
        clusters = count(follow_up.frame[layout.cluster].nunique(), "cluster")
        lines.append(f"Clusters: {layout.cluster} ({clusters})")
    lines += [
        f"Left out: {reason} ({count(rows, 'row')}, {count(events, 'event')})"
        for reason, rows, events in follow_up.left_out
    ]
    return lines


def _describe_scale(follow_up: FollowUp, scale: str) -> str:
    layout = follow_up.layout
    low, high = scale_range(follow_up, scale)
    starters = " or ".join(map(str, as_list(layout.since.get(scale))))
    notes = [f"since {starters}"] if starters else []
    if scale in layout.breaks:
        notes.append(f"split at {count(len(layout.breaks[scale]), 'break')}")
    span = f" {low:.6g} to {high:.6g}" if low <= high else ""
    return scale + span + (f" ({', '.join(notes)})" if notes else "")
