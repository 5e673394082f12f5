"""A cohort with a population's rates as a column, without holding it split at their bands.

An excess rate needs them only where each record ends. An SMR needs them all along, so a large
cohort is split a few persons at a time, in each pass.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import slices_by_cost
from lexis.core.columns import is_table
from lexis.core.errors import LexisError, name_ids
from lexis.core.weights import Weights
from lexis.followup.breaks import further_split, splits_at
from lexis.followup.columns import weights_of
from lexis.followup.cutter import Pieces, count_pieces
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import Layout
from lexis.followup.transitions import Transitions
from lexis.followup.verbs.split import apply_splits
from lexis.rates.cells import band_of
from lexis.rates.reference import ReferenceRates
from lexis.rates.reference_axes import Reference
from lexis.rates.reference_checks import check_sizes
from lexis.rates.reference_lookup import (
    cells_at,
    describe_loss,
    read_reference,
    report_uncovered,
    require_one_kind,
)

Answer = TypeVar("Answer")

_PIECES_AT_ONCE = 400_000
_SAMPLED_RECORDS = 2000
_FEWEST_ROWS = 10


def check_arguments(expected: Any, excess: Any) -> None:
    """At most one is given, as reference rates or as a column's name."""
    if expected is not None and excess is not None:
        raise LexisError(
            "expected= multiplies the population's rates and excess= adds to them. Give one."
        )
    for name, given in (("expected", expected), ("excess", excess)):
        if is_table(given) or pd.api.types.is_list_like(given) or isinstance(given, bool | float):
            raise LexisError(
                f"{name} must be the name of a column, not {type(given).__name__}. For a table of "
                f"rates, give {name}=lexis.ReferenceRates(table)."
            )


def refuse_counts_as_rates(
    name: Any, values: Floats, events: Floats, time: Floats, remedy: str
) -> None:
    """Refuse a column that goes with each row's person-time, as expected events do."""
    used = (values > 0) & (time > 0)
    # Expected events add up to something like those observed, as the rates of large cells do not.
    if used.sum() < 3 or values[used].sum() < events.sum() / 50:
        return
    x, y = (np.log(both[used]) - np.log(both[used]).mean() for both in (time, values))
    # A rate recurs in rows of different lengths.
    if np.ptp(x) < 1e-6 or len(np.unique((x + 1j * y).round(9))) > 1.2 * len(np.unique(y.round(9))):
        return
    slope = (x @ y) / (x @ x)
    se = np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
    if np.allclose(x, y) or (len(x) >= _FEWEST_ROWS and slope > max(0.6, 0.3 + 4 * se)):
        raise LexisError(
            f"{name!r} rises with each row's person-time, so it seems to hold expected events, and "
            f"not the population's rates. {remedy}"
        )


def with_weights_named(
    cohort: Cohort, weights: Weights | None, population: Any
) -> tuple[Cohort, Weights | None]:
    """Weights given as values become a column where a population's rates may split the records."""
    if weights is None or np.ndim(weights.given) == 0:
        return cohort, weights
    if not isinstance(cohort, FollowUp):
        raise LexisError(f"For partitions, {weights.argument} must be the name of a column.")
    if not isinstance(population, ReferenceRates):
        return cohort, weights
    name, values = _unused("given weights", cohort), weights_of(cohort, weights)
    return cohort.with_frame(cohort.frame.assign(**{name: values})), replace(weights, given=name)


def with_population(
    cohort: Cohort, transitions: Transitions, given: Any, is_excess: bool
) -> tuple[Cohort, str | None]:
    """The cohort, and the column that the population's `given` rates have in it."""
    if not isinstance(given, ReferenceRates):
        if given is not None:
            require_one_kind(transitions)
        if given in cohort.columns and given not in cohort.layout.running:
            values, events, time = np.hstack(
                cohort.map_parts(partial(_sample_of, given, transitions))
            )
            remedy = "Name a column of rates, or give the table of them as a ReferenceRates."
            refuse_counts_as_rates(given, values, events, time, remedy)
        return cohort, given
    reference = read_reference(cohort, given, transitions)
    name = _unused("reference rates", cohort)
    drops = _check_cover(cohort, reference, transitions)
    rated = WithRates(cohort, reference, transitions, name, splits=drops or not is_excess)
    if isinstance(cohort, FollowUp) and len(rated.chunks(cohort)) == 1:
        return rated.attach(cohort), name
    return rated, name


def _sample_of(name: str, transitions: Transitions, part: FollowUp) -> Floats:
    """(3, n) A column, the events and the time of some records at risk."""
    rows = np.flatnonzero(transitions.at_risk(part))[:_SAMPLED_RECORDS]
    if part.frame[name].dtype.kind != "f":
        return np.empty((3, 0))
    values = part.frame[name].take(rows).to_numpy(dtype=float, na_value=np.nan)
    return np.array([values, transitions.events(part)[rows], part.duration[rows]])


def _unused(name: str, cohort: Cohort) -> str:
    while name in cohort.columns:
        name += "_"
    return name


@dataclass(frozen=True, eq=False)
class WithRates:
    """A cohort whose parts get the rate at each record's end, as the column `name`.

    If it `splits`, that is the rate throughout, and the time at risk that has none is left out.
    """

    cohort: Cohort
    reference: Reference
    transitions: Transitions
    name: str
    splits: bool

    @property
    def layout(self) -> Layout:
        """The layout, which every part shares."""
        return further_split(self.cohort.layout, splits_at(self._breaks, chosen=False))

    @property
    def columns(self) -> list[Any]:
        """The names of the records' columns."""
        return [*self.cohort.columns, self.name]

    @property
    def transition_counts(self) -> Ints:
        """Those of the records as they were given."""
        return self.cohort.transition_counts

    def map_parts(self, work: Callable[[FollowUp], Answer]) -> list[Answer]:
        """Apply `work` to parts of whole persons."""
        return list(itertools.chain(*self.cohort.map_parts(partial(self._on_chunks, work))))

    def chunks(self, part: FollowUp) -> list[slice]:
        """Runs of whole persons that are small enough to be held with their rates."""
        if not (breaks := self._breaks):
            return [slice(None)]
        counts = count_pieces(part.starts(breaks), part.duration, breaks, part.layout.tolerance)
        return slices_by_cost(counts, _PIECES_AT_ONCE, part.first_of_person)

    def attach(self, part: FollowUp) -> FollowUp:
        """The records with their rates."""
        if self._breaks:
            part = apply_splits(part, splits_at(self._breaks, chosen=False))
        reference = self.reference
        ends = {scale: _last_moments(part, scale) for scale in reference.breaks}
        rates = reference.at(reference.strata(part.frame), ends)
        lacking = np.isnan(rates) & self.transitions.at_risk(part)
        part = part.with_frame(part.frame.assign(**{self.name: np.nan_to_num(rates)}))
        return part.subset(~lacking) if lacking.any() else part

    @property
    def _breaks(self) -> dict[str, Floats]:
        breaks = self.reference.breaks
        return {scale: grid for scale, grid in breaks.items() if self.splits and len(grid)}

    def _on_chunks(self, work: Callable[[FollowUp], Answer], part: FollowUp) -> list[Answer]:
        frames = (part.frame.iloc[chunk].reset_index(drop=True) for chunk in self.chunks(part))
        rated = (self.attach(part.with_frame(frame)) for frame in frames)
        return [work(some) for some in rated if len(some)]


def _last_moments(part: FollowUp, scale: str) -> Floats:
    """Just before each record's end: an event belongs to the band that it ends."""
    elapsed: Floats = np.maximum(part.duration - 2 * part.layout.tolerance, 0.0)
    return part.start(scale) + elapsed


@dataclass(frozen=True)
class _Cover:
    """The time at risk and events of a part, about how many are expected, and what has no rate."""

    time: float
    events: int
    expected: float
    lost: list[pd.DataFrame]
    lost_ids: list[Any]


def _check_cover(cohort: Cohort, reference: Reference, transitions: Transitions) -> bool:
    """The checks of a reference table. Says whether some time at risk is to be left out."""
    parts = cohort.map_parts(partial(_cover, reference, transitions))
    events = sum(part.events for part in parts)
    if lost := [cells for part in parts for cells in part.lost]:
        cells = pd.concat(lost, ignore_index=True)
        time, lost_events = cells.pop("lex_dur").sum(), cells.pop("lex_next").sum()
        ids = name_ids([one for part in parts for one in part.lost_ids])
        amount = f"{describe_loss(time, lost_events)} ({ids})"
        everything = np.isclose(time, sum(part.time for part in parts), rtol=1e-9, atol=0.0)
        report_uncovered(reference, cells, amount, "" if everything else None)
        events -= lost_events
    check_sizes(reference, events, sum(part.expected for part in parts))
    return bool(lost)


def _cover(reference: Reference, transitions: Transitions, part: FollowUp) -> _Cover:
    at_risk, events = transitions.at_risk(part), transitions.events(part)
    stratum, tolerance = reference.strata(part.frame), part.layout.tolerance
    whole = Pieces.whole(part.starts(reference.breaks), part.duration)

    def split(rows: Ints) -> tuple[Pieces, Floats]:
        pieces = whole.select(rows).split(reference.breaks, tolerance)
        return pieces, reference.at(stratum[pieces.record], pieces.starts)

    lost, ids = [], []
    doubtful = np.flatnonzero(at_risk & _near_holes(reference, part, stratum))
    some = whole.select(doubtful)
    counts = count_pieces(some.starts, some.duration, reference.breaks, tolerance)
    for chunk in slices_by_cost(counts, _PIECES_AT_ONCE) if len(doubtful) else ():
        pieces, rates = split(doubtful[chunk])
        if len(pieces := pieces.select(np.isnan(rates))):
            lost.append(_by_cell(reference, part, pieces, events))
            ids += part.ids[np.unique(pieces.record)].unique().tolist()

    # A slip of unit is a large factor, which a sample shows.
    rows, expected = np.flatnonzero(at_risk), 0.0
    if len(sample := rows[:: len(rows) // _SAMPLED_RECORDS + 1]):
        pieces, rates = split(sample)
        expected = float(np.nansum(rates * pieces.duration)) * len(rows) / len(sample)
    return _Cover(float(part.duration[rows].sum()), int(events.sum()), expected, lost, ids)


def _near_holes(reference: Reference, part: FollowUp, stratum: Ints) -> Bools:
    """Marks the records with a cell that has no rate in the box between their two ends."""
    shape, tolerance = [len(grid) + 2 for grid in reference.breaks.values()], part.layout.tolerance
    below = np.isnan(reference.rates).reshape(-1, *shape).astype(np.int32)
    below = np.pad(below, [(0, 0)] + [(1, 0)] * len(shape))
    sides = []
    for axis, (scale, grid) in enumerate(reference.breaks.items(), start=1):
        below = below.cumsum(axis=axis, dtype=np.int32)
        first = band_of(grid, part.start(scale), tolerance)
        last = band_of(grid, _last_moments(part, scale), tolerance)
        sides.append([(-1, first), (1, last + 1)])
    # The holes in a box, by inclusion and exclusion of the running totals at its corners.
    holes = np.zeros(len(part), dtype=np.int32)
    for corner in itertools.product(*sides):
        sign = np.prod([sign for sign, _ in corner], dtype=np.int32)
        holes += sign * below[(stratum, *(band for _, band in corner))]
    return holes > 0


def _by_cell(reference: Reference, part: FollowUp, pieces: Pieces, events: Bools) -> pd.DataFrame:
    """The time and events of some pieces, in each cell of the table."""
    cells = cells_at(
        reference, part.frame[list(reference.levels)].take(pieces.record), pieces.starts
    )
    keys = list(cells.columns)
    cells = cells.assign(lex_dur=pieces.duration, lex_next=events[pieces.record] & pieces.last)
    return cells.groupby(keys, observed=True, dropna=False, as_index=False).sum()
