"""Follow-up on one scale as plain arrays: what every curve, test and marginal model reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.clusters import FEW_CLUSTERS, Leverages
from lexis.core.memory import require_peak
from lexis.core.risksets import RiskSets, count_reached, followed_stretches, sweep
from lexis.core.times import count_before

_BYTES_PER_SPELL = 200


@dataclass(frozen=True, eq=False)
class Spells:
    """Records joined wherever they were merely split, in the order of person and time.

    `row` is the position of each spell's last record in the follow-up. `restarts` marks the spells
    after which the person's clock is set back; `run` numbers the stretches between restarts.

    A `weight` is positive. It counts copies of a person, and is then the same in all the person's
    spells, unless the spells are `sampled`; only the ratios of sampled weights matter.

    Standard errors are by `cluster`, or else by person. `small_sample` corrects for few clusters.
    """

    entry: Floats
    exit: Floats
    state: Ints
    next_state: Ints
    person: Ints
    group: Ints
    stratum: Ints
    row: Ints
    restarts: Bools
    run: Ints
    tolerance: float
    weight: Floats | None = None
    sampled: bool = False
    cluster: Ints | None = None
    small_sample: bool = False

    def __len__(self) -> int:
        return len(self.entry)

    @property
    def moves(self) -> Bools:
        """Marks the spells that end in a transition or a recurrent event."""
        moved: Bools = self.state != self.next_state
        return moved

    @property
    def is_first(self) -> Bools:
        """Marks each person's first spell."""
        return starts_of_runs(self.person)

    @property
    def is_last(self) -> Bools:
        """Marks each person's last spell."""
        return np.roll(self.is_first, -1)

    @property
    def has_late_entry(self) -> bool:
        """Whether any spell begins after the first does."""
        return bool(np.ptp(self.entry) > self.tolerance)

    @property
    def mass(self) -> Floats:
        """What each spell counts for in an estimate."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def copies(self) -> Floats:
        """The number of persons that each spell is. Sampling weights make no copies."""
        return np.ones(len(self)) if self.sampled else self.mass

    @property
    def effective_share(self) -> float:
        """Kish's effective number of persons over their count; 1 without sampling weights.

        It is unknown where several persons share a cluster.
        """
        if self.cluster is not None:
            firsts = self.cluster[self.is_first]
            if len(pd.unique(firsts)) < self.copies[self.is_first].sum():
                return np.nan
        return float(self.mass.mean() ** 2 / (self.mass**2).mean()) if self.sampled else 1.0

    @property
    def influence_factor(self) -> Floats:
        """Scales each spell's influence u: w copies add w u^2 to a variance, a sample (w u)^2.

        Copies that lie in one cluster count as a sample does.
        """
        if self.cluster is not None:
            return self.mass if self._has_many_units else self.mass * self.leverages().inflation
        return self.mass if self.sampled else np.sqrt(self.mass)

    @property
    def units(self) -> Ints:
        """What is independent of all else: each spell's cluster, or else its person."""
        return self.person if self.cluster is None else self.cluster

    @cached_property
    def _has_many_units(self) -> bool:
        """Whether they are one group's, in which no cluster has any leverage to speak of."""
        heads = self.units[starts_of_runs(self.units)]
        return len(pd.unique(heads)) >= FEW_CLUSTERS and not np.ptp(self.group)

    def leverages(self) -> Leverages:
        """The clusters' shares of the persons in each group, in the order of appearance."""
        opens = starts_of_runs(self.run) | starts_of_runs(self.units) | starts_of_runs(self.group)
        group = pd.factorize(self.group)[0]
        return Leverages(
            group, self.units, self.mass * opens, self.copies * opens, self.small_sample
        )

    def df(self) -> float:
        """The degrees of freedom of one group's estimates, or of the contrast of two groups."""
        if self.cluster is None or self._has_many_units:
            return np.inf
        return float(self.leverages().df()[0, -1])

    def ending_in(self, codes: list[int]) -> Bools:
        """Marks the spells that end in a move to one of these states."""
        return self.moves & np.isin(self.next_state, codes)

    def take(self, rows: Bools | Ints | slice) -> "Spells":
        """Only these spells."""
        return replace(self, **{name: values[rows] for name, values in self._arrays().items()})

    def followed_by(self, other: "Spells") -> "Spells":
        """These spells and then those of another group."""
        pairs = self._arrays().items()
        both: dict[str, Any] = {name: np.append(v, getattr(other, name)) for name, v in pairs}
        return replace(self, **both)

    def _arrays(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def with_events(self, event: Bools) -> "Spells":
        """The same time at risk in state 0, which only the marked spells leave, for state 1."""
        return replace(self, state=np.zeros(len(self), np.int8), next_state=event.astype(np.int8))

    def joined(self, opens: Bools) -> "Spells":
        """One spell from each that `opens` marks until the next, with the states of its end."""
        return replace(self.take(np.roll(opens, -1)), entry=self.entry[opens])

    def per_person(self) -> "Spells":
        """One spell for each person, from the first entry to the last exit."""
        return self.joined(self.is_first)

    def reversed(self) -> "Spells":
        """The spells in reversed time, in which every entry is an event."""
        backward = replace(self, entry=-self.exit, exit=-self.entry)
        return backward.with_events(np.ones(len(self), dtype=bool))

    def as_copies(self, copies: Floats) -> "Spells":
        """The spells of copied persons: copy c has the spells with at least c `copies`.

        The copies of a person that have the same spells stay one person, with a weight.
        """
        opens = self.is_first
        if not (starts_of_runs(copies) & ~opens).any():
            return replace(self, weight=copies)
        order = np.lexsort((copies, self.person))
        fresh = opens | starts_of_runs(copies[order])
        levels, lowest = copies[order][fresh], opens[fresh]
        alike = levels - np.where(lowest, 0, np.roll(levels, 1))
        # A spell belongs to each of its person's layers, from the lowest up to its own level.
        top = np.cumsum(fresh) - 1
        depth = top - top[opens][np.cumsum(opens) - 1] + 1
        require_peak(
            _BYTES_PER_SPELL * int(depth.sum()),
            "Copying persons whose weights change",
            "If the weights do not count copies, give them as sampling_weights.",
        )
        rows = np.repeat(order, depth)
        layer = np.repeat(top + 1 - np.cumsum(depth), depth) + np.arange(len(rows))
        in_time = np.lexsort((rows, layer))
        copied, layer = self.take(rows[in_time]), layer[in_time]
        run = np.cumsum(starts_of_runs(layer) | starts_of_runs(copied.run)) - 1
        return replace(copied, person=layer, run=run, weight=alike[layer])

    def after(self, origin: float) -> "Spells":
        """Only the time after `origin`. An event at `origin` belongs to the time before."""
        later = self.take(self.exit > origin + self.tolerance)
        return replace(later, entry=np.maximum(later.entry, origin))

    def person_numbers(self) -> Ints:
        """The persons that are present, numbered anew from 0."""
        return np.cumsum(self.is_first) - 1

    def recurs(self, event: Bools) -> bool:
        """Whether anybody has several of the marked events."""
        return not starts_of_runs(self.person[event]).all()

    def after_any(self, marked: Bools) -> Bools:
        """Marks the spells that follow a marked one, with no restart of the clock between."""
        earlier: Ints = np.cumsum(marked) - marked
        opens = starts_of_runs(self.run)
        later: Bools = earlier > earlier[opens][np.cumsum(opens) - 1]
        return later

    def risk_sets(self, event: Bools, strata: Ints | None = None) -> RiskSets:
        """The risk sets of the marked events, within any `strata`."""
        strata = strata if strata is not None and strata.any() else None
        return sweep(self.entry, self.exit, event, strata, tolerance=self.tolerance)

    def count_at(self, times: Floats, owner: Ints | None = None) -> Ints:
        """The number at risk at each time; at the first entry, the number who enter then.

        Copies count, but sampling weights do not. With `owner`, each one's spells count once.
        """
        grid, place = np.unique(times, return_inverse=True)
        first, stop = (count_reached(grid, end + self.tolerance) for end in (self.entry, self.exit))
        opening = self.entry.min(keepdims=True)
        first[self.entry <= opening + self.tolerance] = count_before(grid, opening, self.tolerance)
        width, copies = len(grid) + 1, None if self.sampled else self.weight
        if owner is not None:
            # Each owner's times get a stretch of their own, so that one running maximum serves all.
            order = np.argsort(owner * width + first, kind="stable")
            first, stop = ((owner * width + index)[order] for index in (first, stop))
            stop = np.maximum.accumulate(stop)
            first[1:] = np.maximum(first[1:], stop[:-1])
            first, stop, copies = first % width, stop % width, None
        change = np.bincount(first, copies, width) - np.bincount(stop, copies, width)
        return np.cumsum(change, dtype=np.intp)[place]

    def fewest_at_risk(self, times: Floats) -> Floats:
        """The least number at risk from the first entry until each time.

        For sampling weights it is Kish's effective number.
        """
        # The number is lowest where it is about to rise, or at the end.
        grid = np.unique(np.append(self.entry[self.entry < times.max()], times))
        counts = self.count_at(grid) * self.effective_share
        begun = grid >= self.entry.min() - self.tolerance
        fewest = np.where(begun, np.minimum.accumulate(np.where(begun, counts, np.inf)), 0.0)
        return fewest[np.searchsorted(grid, times)]

    def first_hole(self, slack: float) -> float:
        """When the risk set first empties although others enter later; infinite if never."""
        _, ends = followed_stretches(self.entry, self.exit, slack)
        return float(ends[:-1].min(initial=np.inf))

    def longest_stretch(self, slack: float) -> tuple[float, float]:
        """The start and end of the longest stretch in which somebody is always at risk."""
        begins, ends = followed_stretches(self.entry, self.exit, slack)
        longest = np.argmax(ends - begins)
        return float(begins[longest]), float(ends[longest])


def members(codes: Ints) -> list[Ints]:
    """The positions at which each code from 0 up occurs."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
