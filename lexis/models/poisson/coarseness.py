"""What reading time at each piece's start does to a fit, and the warnings that tell of it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.cutter import Pieces, count_pieces
from lexis.formula.design import Design
from lexis.models.data.batches import RecordBatch
from lexis.models.data.set_up import ModelData
from lexis.models.newton import Evaluation, Solution, maximize
from lexis.models.penalised.smoother import for_a_pilot, with_penalty
from lexis.models.poisson.estimate import Maximum, Problem
from lexis.models.poisson.rules import AtStart, Exact

_MOST_PIECES = 20_000
_SAMPLED_RECORDS = (200, 3000)
_SAMPLED_MOMENTS = 200_000
_NODES = 3
_TAIL = 0.05  # of the events, at each end of a smooth term, where it is too loose to judge
# A change of a log ratio is material above both of these. A curve in time alone must move twice as
# far, since whoever reads time as R does expects it to shift.
_MATERIAL, _MATERIAL_IN_ERRORS = 0.05, 0.25
_NOTABLE_SHIFT = 0.03


@dataclass
class Coarseness:
    """How far an exact fit would lie from this one, on the log scale. It is told once.

    Attributes
    ----------
    shift
        The mean distance between the two log rates, over the events.
    effects
        For each term whose ratios change materially, by how much.
    """

    formula: str
    shift: float = 0.0
    effects: Mapping[str, float] | None = None
    is_told: bool = False

    def warn_of_effects(self, split: str) -> None:
        """At the fit. `split` names the scales that made it read time so."""
        if self.effects and not self.is_told:
            self.is_told = True
            sizes = sorted(self.effects.items(), key=lambda effect: -effect[1])[:3]
            changes = ", ".join(f"{term} by {np.expm1(size):.0%}" for term, size in sizes)
            warn(
                f"The follow-up is split on {split}, so the fit of {self.formula!r} reads time at "
                f"the start of each record, as R would. That changes the ratios of {changes}, and "
                f"the rates by about {np.expm1(self.shift):.0%} on average. Give at='exact', or "
                "split more finely; at='start' keeps this fit, without the warning."
            )

    def warn_of_shift(self) -> None:
        """At a prediction of rates."""
        if self.shift > _NOTABLE_SHIFT and not self.is_told:
            self.is_told, size = True, f"by about {np.expm1(self.shift):.0%} on average"
            warn(
                f"The fit of {self.formula!r} reads time at the start of each record, which "
                f"shifts its smooth rates {size}. Fit with at='exact', or split more finely."
            )


def coarseness_of_split(data: ModelData, maximum: Maximum) -> Coarseness:
    """Measure it, by fitting the exact reading to a sample of the records.

    The sample's own score under the fitted reading is taken from the exact one. So the estimate
    moves only as far as the reading moves it, and not by the chance of the sample.
    """
    model, beta = maximum.model, maximum.solution.beta
    design, penalty = model.design, getattr(maximum.solution, "penalty", 0 * beta)
    rule = Exact({}, model.rule.tolerance, design.kinks, _NODES)
    with suppress(LexisError), np.errstate(all="ignore"):
        size = min(int(_SAMPLED_MOMENTS / rule.cost(data.examples)), _SAMPLED_RECORDS[1])
        if size < _SAMPLED_RECORDS[0]:  # bands so narrow that the reading cannot matter
            return Coarseness(design.formula)
        some = data.thinned(size)
        fitted = Problem(model, some)
        exact = Problem(replace(model, rule=rule, grid=None), some)
        tilt, likelihood = fitted.evaluate(beta).score, exact.likelihood(beta)

        def tilted(step: Floats) -> Evaluation:
            there = likelihood(beta + step)
            loglik = there.loglik - float(tilt @ step)
            there = replace(there, loglik=loglik, score=there.score - tilt)
            return with_penalty(there, penalty, step)

        steadied = for_a_pilot(tilted, (), exact.events)
        change = maximize(steadied, 0 * beta, exact.events, 1e-2, offsets=design.offsets)
        cases = some.selection.scattered(np.flatnonzero(some.selection.events))
        at = exact.model.at_events(cases)
        slots = [problem.model.slots(at.cells) for problem in (exact, fitted)]
        levels = exact.log_rates(beta + change.beta)[slots[0]] - fitted.log_rates(beta)[slots[1]]
        known = np.isfinite(levels)
        shift = np.abs(levels + change.beta @ at.columns)[known]
        effects = dict(_changed_terms(design, change, at.columns))
        if model.has_cells:
            events = exact.census.events[exact.census.events > 0][slots[0]]
            effects |= _changed_baseline(design, levels[known], events[known])
        return Coarseness(design.formula, np.average(shift, weights=cases.weights[known]), effects)
    return Coarseness(design.formula)


def _changed_terms(design: Design, change: Solution, x: Floats) -> Iterator[tuple[str, float]]:
    """Each term's ratio between the two events for which it changes most."""
    for term, columns in design.terms.items():
        own = np.isin(np.arange(len(x)), columns)[:, None]
        order = np.argsort(change.beta @ (own * x))
        is_smooth = any(design.factors[name].levels is None for name in term)
        tail = int(_TAIL * len(order)) if is_smooth else 0
        contrast = own * (x[:, [order[-1 - tail]]] - x[:, [order[tail]]])
        size = float(change.beta @ contrast[:, 0])
        is_curve = is_smooth and all(design.factors[name].varies for name in term)
        if _is_material(size / 2 if is_curve else size, change.variance(contrast)[0]):
            yield ":".join(term), size


def _changed_baseline(design: Design, levels: Floats, events: Floats) -> dict[str, float]:
    assert design.baseline is not None
    ends = [levels.argmin(), levels.argmax()]
    size, name = float(np.ptp(levels)), ":".join(f.name for f in design.baseline.factors)
    return {name: size} if _is_material(size, (1 / events[ends]).sum()) else {}


def _is_material(size: float, variance: float) -> bool:
    return bool(size > max(_MATERIAL, _MATERIAL_IN_ERRORS * np.sqrt(variance)))


def warn_of_uncut_bands(design: Design, records: RecordBatch, rule: AtStart) -> bool:
    """Warn where pieces run across a factor's edges, since all their time goes to one level."""
    jumps = [
        kink
        for kink in design.kinks
        if kink.argument.bare_column
        and (factor := design.factors.get(kink.argument.text)) is not None
        and factor.levels is not None
    ]
    if not jumps:
        return False
    records = records.select(
        slice(None, None, int(len(records) * rule.cost(records) / _MOST_PIECES) + 1)
    )
    pieces = Pieces.whole(records.starts, records.duration).split(rule.breaks, rule.tolerance)
    for kink in jumps:
        edges = {str(kink.argument.bare_column): kink.points}
        if count_pieces(pieces.starts, pieces.duration, edges, rule.tolerance).max() > 1:
            warn(
                f"Records run across the edges of {kink.argument.text}, and at='start' gives all "
                f"their time and events to the band that they start in. Split {listing(edges)} at "
                "these breaks, or use at='exact'."
            )
            return True
    return False
