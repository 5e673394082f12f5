"""Rows whose rates are proportional, and so need one integral along time between them.

A variable that meets no time scale, stratum or baseline cell only multiplies the rate. Rows that
differ in nothing else share a *path* through time, and each has a *shift*: its log rate ratio to
the path's own row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.groups import number_groups
from lexis.formula.columns import take_rows
from lexis.predict.mixture import Mixture
from lexis.predict.profiles import Profiles
from lexis.predict.rate_model import RateModel

_LARGEST_SHIFT = 100.0  # beyond it, one row's overflow might spoil another's prediction


@dataclass(frozen=True)
class SharedPaths:
    """Some rows, as a few paths.

    Attributes
    ----------
    paths
        One row for each path.
    path, shift
        (rows,) Each row's.
    differences
        (p, rows) Each row's columns, less those of its path's own row.
    """

    paths: Profiles
    path: Ints
    shift: Floats
    differences: Floats

    @classmethod
    def of(cls, model: RateModel, rows: Profiles) -> "SharedPaths":
        """As few as will serve."""
        design, solution = model.setting.design, model.solution
        columns = np.zeros((len(design.names), len(rows)))
        read = design.read(rows.frame, leave_out=model.scales)
        columns[design.fixed_columns] = design.on(read, len(rows)).fixed()
        loadings = Mixture.of(model, read, len(rows), True).loadings
        path, first = _number(rows, _tied_variables(model), loadings)
        differences = columns - columns.take(first[path], axis=1)
        if (
            solution.undetermined(differences).any()
            or solution.escape(differences).any()
            or not (np.abs(solution.beta @ differences) < _LARGEST_SHIFT).all()
        ):
            # No finite ratio links the rows, so each finds out for itself what the fit says of it.
            (path, first), differences = _number(rows, model.variables), np.zeros_like(differences)
        frame = rows.frame.take(first).reset_index(drop=True)
        paths = Profiles(frame, take_rows(rows.starts, first))
        return cls(paths, path, solution.beta @ differences, differences)

    @classmethod
    def apart(cls, rows: Profiles) -> "SharedPaths":
        """Each row as a path of its own."""
        return cls(rows, np.arange(len(rows)), np.zeros(len(rows)), np.empty((0, len(rows))))


def _tied_variables(model: RateModel) -> list[str]:
    """Those that may do more than multiply the rate. A band may be one without follow-up."""
    design = model.setting.design
    plain = {f.name for b in design.blocks if not b.varies for f in b.factors if not f.is_band}
    plain -= {factor.name for block in design.blocks if block.varies for factor in block.factors}
    plain -= {factor.name for factor in design.baseline.factors} if design.baseline else set()
    free = design.variables_of(plain) - design.variables_of(design.factors.keys() - plain)
    free -= {*model.unshared}
    return [name for name in model.variables if name not in free or name in model.strata]


def _number(rows: Profiles, variables: list[str], more: Any = ()) -> tuple[Ints, Ints]:
    columns = [*rows.starts.values(), *more, *(rows.frame[name] for name in variables)]
    return number_groups(columns, len(rows), sort=False)
