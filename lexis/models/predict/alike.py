"""Profiles whose rates are proportional, and so need only one path through time between them.

A variable that meets no time scale, stratum or baseline cell only multiplies the rate. Rows that
differ in nothing else share a *path*, and each has a *shift*: its log rate ratio to the path's own
row. A prediction is a smooth function of the shift. So where a path is long and its shifts are
many, they are replaced by an even grid, and each row is interpolated from its nearest points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.groups import number_groups
from lexis.formula.columns import take_rows
from lexis.models.predict.mixture import Mixture
from lexis.models.predict.profiles import Profiles
from lexis.models.predict.rate import RateModel

# Six points this far apart give exp(-exp(shift)) to about 1e-10.
_SPACING, _NEIGHBOURS = 0.03, np.arange(-2, 4)


@dataclass(frozen=True)
class Alike:
    """Some rows as mixtures of cases, each of which is a path with a shift.

    Attributes
    ----------
    paths
        One row for each path.
    path, shift
        (cases,) In the order of the paths.
    mixture
        Sparse (rows, cases).
    differences
        (p, rows) Each row's columns, less those of its path's own row.
    """

    paths: Profiles
    path: Ints
    shift: Floats
    mixture: Any
    differences: Floats


def alike(model: RateModel, rows: Profiles, interpolate: bool) -> Alike:
    """The rows as few paths and cases; with `interpolate`, as a grid where that has fewer."""
    design, solution = model.setting.design, model.solution
    columns = np.zeros((len(design.names), len(rows)))
    read = design.read(rows.frame, leave_out=model.scales)
    columns[design.fixed_columns] = design.on(read, len(rows)).fixed()
    path, first = _paths(
        rows, _tied_variables(model), Mixture.of(model, read, len(rows), True).loadings
    )
    differences = columns - columns[:, first[path]]
    if solution.undetermined(differences).any() or solution.escape(differences).any():
        # No finite ratio links the rows, so each finds out for itself what the fit says of it.
        (path, first), differences = _paths(rows, model.variables), np.zeros_like(differences)
    paths = Profiles(rows.frame.take(first).reset_index(drop=True), take_rows(rows.starts, first))
    shift, row = solution.beta @ differences, np.arange(len(rows))
    cases = [_cases(path, shift, row, np.ones(len(rows)))]
    if interpolate and len(cases[0][0]) > len(_NEIGHBOURS) * len(first):
        cases.append(_on_grid(path, shift))
    return Alike(paths, *min(cases, key=lambda found: len(found[0])), differences)


def _tied_variables(model: RateModel) -> list[str]:
    """Those that may do more than multiply the rate. A band may be one without follow-up."""
    design = model.setting.design
    plain = {f.name for b in design.blocks if not b.varies for f in b.factors if not f.is_band}
    plain -= {factor.name for block in design.blocks if block.varies for factor in block.factors}
    plain -= {factor.name for factor in design.baseline.factors} if design.baseline else set()
    free = design.variables_of(plain) - design.variables_of(design.factors.keys() - plain)
    return [name for name in model.variables if name not in free or name in model.strata]


def _paths(rows: Profiles, variables: list[str], more: Any = ()) -> tuple[Ints, Ints]:
    columns = [*rows.starts.values(), *more, *(rows.frame[name] for name in variables)]
    return number_groups(columns, len(rows), sort=False)


def _cases(path: Ints, shift: Floats, row: Ints, share: Floats) -> tuple[Ints, Floats, Any]:
    case, first = number_groups([path, shift], len(path), sort=False)
    order = np.argsort(path[first], kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    mixture = scipy.sparse.csr_array((share, (row, place[case])))
    return path[first[order]], shift[first[order]], mixture


def _on_grid(path: Ints, shift: Floats) -> tuple[Ints, Floats, Any]:
    """Lagrange's interpolation."""
    below, beyond = np.divmod(shift / _SPACING, 1)
    shares = np.ones((len(_NEIGHBOURS), len(shift)))
    for share, own in zip(shares, _NEIGHBOURS, strict=True):
        for other in _NEIGHBOURS[own != _NEIGHBOURS]:
            share *= (beyond - other) / (own - other)
    row = np.tile(np.arange(len(shift)), len(_NEIGHBOURS))
    return _cases(path[row], _SPACING * (below + _NEIGHBOURS[:, None]).ravel(), row, shares.ravel())
