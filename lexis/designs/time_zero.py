"""Following copies of persons from a time zero: what sequential trials and matched cohorts share.

A moment belongs to the record that goes on from it. So whoever starts treatment at time zero is
treated there, and whoever leaves at time zero is not followed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, run_heads, starts_of_runs
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.ranges import Ranges
from lexis.designs.copies import Names, copy_persons, merge_treated, require_records, with_columns
from lexis.designs.running import running_steps
from lexis.designs.spread import report_uneven
from lexis.designs.treatment import TreatmentRate, treatment_rate
from lexis.designs.weights import read_cap, until_treated
from lexis.followup.accrual import gain, running_in
from lexis.followup.cutter import Pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State


@dataclass(frozen=True)
class Copies:
    """Each copy begins at `time` in the record `first`, and ends before the record `stop`."""

    first: Ints
    stop: Ints
    time: Floats
    arm: Ints


@dataclass(frozen=True, eq=False)
class Treatment:
    """Follow-up in which `state` is treatment, and the scale on which time zero lies.

    `merged` has the same records, with that state merged into the one before. `rate` and `cap`
    are for the weights of arm 0; without a `rate` it has none.
    """

    follow_up: FollowUp
    merged: FollowUp
    state: State
    scale: str
    names: Names
    rate: TreatmentRate | None
    cap: float

    @classmethod
    def of(
        cls, follow_up: FollowUp, state: State, scale: str | None, names: Names, fit: Any, cap: Any
    ) -> "Treatment":
        """Check the user's arguments."""
        layout = follow_up.layout
        state, scale = layout.state(state, "state"), layout.scale(scale)
        if state not in layout.transient:
            raise LexisError(
                f"Nobody is followed in {listing([state])}, so it cannot be the treatment. Make "
                "treatment a state, as in lx.cut('started', 'Treated')."
            )
        if state in as_list(layout.since.get(scale)):
            raise LexisError(
                f"{scale!r} is the time since {listing([state])}, which the untreated do not have. "
                "Name a scale that runs for everybody with scale=."
            )
        start, later = follow_up.start(scale), ~follow_up.first_of_person
        if (back := later & (start < np.roll(follow_up.end(scale), 1) - layout.tolerance)).any():
            raise LexisError(
                f"The scale {scale!r} restarts ({name_ids(follow_up.ids[back])}), so a person "
                "would pass one time on it twice. Name another with scale=."
            )
        if fit is None and cap is not None:
            raise LexisError("cap limits the weights that fit= gives. Give both, or neither.")
        rate = None if fit is None else treatment_rate(follow_up, fit)
        if rate is not None and rate.state != state:
            raise LexisError(
                f"fit is of the rate of entering {listing([rate.state])}, but the treatment is "
                f"{listing([state])}. Fit that rate, with to_state={state!r}."
            )
        merged = merge_treated(follow_up, state, names["treated"])
        return cls(follow_up, merged, state, scale, names, rate, read_cap(cap))

    @property
    def treated(self) -> Bools:
        """Marks the records in the state, or in a later one such as illness."""
        return self.merged.frame[self.names["treated"]].to_numpy()

    @cached_property
    def begins(self) -> Bools:
        """Marks the first record of each spell of treatment."""
        return self.treated & (self.follow_up.first_of_person | starts_of_runs(self.treated))

    def began(self) -> Floats:
        """When treatment began, for the records that `begins` marks; NaN if nothing tells."""
        follow_up, layout = self.follow_up, self.follow_up.layout
        start = follow_up.start(self.scale)
        entered = np.roll(follow_up.next_state == layout.code(self.state, "state"), 1)
        began = np.where(follow_up.continues & entered, start, np.nan)
        for clock, since in layout.since.items():
            if since == self.state:
                began = np.where(np.isnan(began), start - follow_up.start(clock), began)
        return began

    def stops(self, at: Bools | None = None) -> Ints:
        """For each record, the next that is marked or is another person's."""
        heads = self.follow_up.first_of_person | (False if at is None else at)
        stops: Ints = np.append(np.flatnonzero(heads)[1:], len(heads))[np.cumsum(heads) - 1]
        return stops

    def spell_heads(self) -> Ints:
        """For each record under treatment, the one with which that began."""
        return run_heads(self.begins | self.follow_up.first_of_person)

    def follow(self, copies: Copies, clock: str, labels: Mapping[str, Any], fewer: str) -> FollowUp:
        """Make the copies, with the new scale `clock` and `labels` that have a value for each.

        `fewer` is the remedy if their weights need too many records.
        """
        if self.rate is None:
            made = self._copied(self.merged, copies, np.arange(len(copies.arm)))
        else:
            self._check_weights(copies, self.rate, fewer)
            made = self._with_weighted_controls(copies, self.rate)
        copy = made.frame["lex_id"].to_numpy() - 1
        made = with_columns(made, {self.names[n]: values[copy] for n, values in labels.items()})
        if self.rate is not None:
            report_uneven(made, copies.arm[copy])
        layout, frame = made.layout, made.frame.copy(deep=False)
        along = made.start(layout.ordering_scale)
        elapsed = along - along[run_heads(made.first_of_person)]
        frame.insert(len(layout.scales) + 1, name := self.names[clock], elapsed)
        is_dated = self.scale in layout.dated and not layout.timed
        return made.with_frame(
            frame,
            scales=(*layout.scales, name),
            kinds={**layout.kinds, name: "duration"},
            dated=layout.dated | {name} if is_dated else layout.dated,
        )

    def _copied(self, follow_up: FollowUp, copies: Copies, which: Ints) -> FollowUp:
        owner, record = expand_ranges(copies.first[which], copies.stop[which])
        pieces, heads = Pieces.of(follow_up).select(record), np.flatnonzero(starts_of_runs(owner))
        passed = copies.time[which] - pieces.starts[self.scale][heads]
        passed[passed <= follow_up.layout.tolerance] = 0.0
        at_heads = {name: values[heads] for name, values in pieces.starts.items()}
        for name in running_in(at_heads):  # `select` has made these arrays anew
            pieces.starts[name][heads] += gain(at_heads, name, passed)
        pieces.duration[heads] -= passed
        return copy_persons(follow_up, pieces, which[owner], self.names)

    def _check_weights(self, copies: Copies, rate: TreatmentRate, fewer: str) -> None:
        """Try the weights on the persons themselves: errors name their ids, and come at once."""
        follow_up, controls = self.follow_up, copies.arm == 0
        size = len(follow_up)
        uses = Ranges(copies.first[controls], copies.stop[controls], size).count()
        exposure = follow_up.duration * ((uses > 0) & rate.at_risk(follow_up))
        steps = np.bincount(running_steps(follow_up, rate, None, exposure).record, minlength=size)
        # A copy begins about halfway through its first record, and its first steps are short.
        records = uses @ steps - steps[copies.first[controls]].sum() / 2 + 4 * controls.sum()
        request = f"Weighting {count(int(controls.sum()), 'control')}"
        require_records(follow_up, records, request, fewer)

    def _with_weighted_controls(self, copies: Copies, rate: TreatmentRate) -> FollowUp:
        """The fit reads the states before the merge. The untreated keep theirs in it."""
        treated = self._copied(self.merged, copies, np.flatnonzero(copies.arm == 1))
        controls = self._copied(self.follow_up, copies, np.flatnonzero(copies.arm == 0))
        frame = until_treated(controls, rate, self.names, self.cap).frame
        states = {
            name: frame[name].cat.set_categories(treated.frame[name].cat.categories)
            for name in ("lex_state", "lex_next")
        }
        frame = frame.assign(**states, **{self.names["treated"]: False})[treated.columns]
        frame = pd.concat([treated.frame, frame]).sort_values("lex_id", kind="stable")
        return replace(treated, frame=frame.reset_index(drop=True))
