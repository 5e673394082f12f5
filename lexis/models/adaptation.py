"""Refitting a smooth that its knots, or its one smoothness, hold back.

A smooth that uses nearly all its degrees of freedom gets more knots. And a curve's penalty may
rise along it (see `formula/smooths.py`), as after an early peak: each such shift is judged by its
restricted likelihood, with the log-likelihood taken as quadratic, which needs no pass over the
data. So a curve that needs neither is fitted once.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, collected_warnings, warn
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.parse import Formula
from lexis.formula.smooths import Shift, Smooth, roughness_root
from lexis.predict.rate_model import rate_model_of

Fitted = TypeVar("Fitted")

_NEARLY_ALL = 0.9
_CLEAR_GAIN = 3.0  # in the restricted log-likelihood
# Distances as shares of the range, and powers. Weights span no more digits than a float holds.
_SHIFTS = [(10 ** (-j / 4), p) for p in (3, 6) for j in range(17) if j * p <= 56]
_KNOTS_WITH_A_SHIFT, _MOST_COLUMNS, _MOST_FITS = 20, 200, 8


def adapted(formula: Formula, unit: float, fit: Callable[[], Fitted]) -> Fitted:
    """`fit()`, again with new options in the formula's smooths until they ask for none.

    `unit` is that of sampling weights.
    """
    steps = {name: step for name in formula.penalised if (step := formula.factors[name].step)}
    if not steps:
        return fit()
    for done in range(1, _MOST_FITS + 1):
        with collected_warnings() as messages:
            fitted = fit()
        model = rate_model_of(fitted)
        assert model is not None and isinstance(model.solution, PenalisedSolution)
        changes = {}
        for name, step in steps.items():
            blocks = [block for block in model.setting.design.blocks if name in block.term]
            curves = [
                own.term.columns
                for own in model.solution.terms
                if not own.is_absorbed and any(own.term.columns[0] in b.columns for b in blocks)
            ]
            if isinstance(step.basis, Smooth) and step.basis.adapts and curves:
                changes[name] = _changes(name, step.basis, curves, model.solution, unit)
                step.options |= changes[name] | {"is_adapted": True}
        if not any(changes.values()) or done == _MOST_FITS:
            break
    for message in messages:
        warn(message)
    return fitted


def _changes(
    name: str, smooth: Smooth, curves: list[Ints], solution: PenalisedSolution, unit: float
) -> dict[str, Any]:
    """The options for the next fit of a smooth, whose `curves` have these columns."""
    sizes, width = [len(margin.knots) for margin in smooth.margins], len(curves[0])
    if len(sizes) == 1 and sizes[0] > 3:
        span = float(np.ptp(smooth.margins[0].knots))
        shifts = [smooth.shift, *(Shift(span * share, power) for share, power in _SHIFTS)]
        with suppress(np.linalg.LinAlgError):  # as where an estimate is infinite
            criteria = _criteria(smooth, curves, solution, unit, shifts)
            if criteria.max() > criteria[0] + _CLEAR_GAIN:
                return {"shift": shifts[np.argmax(criteria)], "k": max(*sizes, _KNOTS_WITH_A_SHIFT)}
    edf = max(solution.effective[columns].sum() for columns in curves)
    if not (smooth.can_grow and edf > max(_NEARLY_ALL * width, width - 1.5)):
        return {}
    more = [2 * size if len(sizes) == 1 else 3 * size // 2 for size in sizes]
    if np.prod(more) > _MOST_COLUMNS:
        raise LexisError(
            f"{name} uses {edf:.1f} of its {width} degrees of freedom, so the effect is too rough "
            "for a smooth. Use a factor or bands for its jumps; or keep k with adapt=False."
        )
    return {"k": more}


def _criteria(
    smooth: Smooth, curves: list[Ints], solution: PenalisedSolution, unit: float, shifts: list[Any]
) -> Floats:
    """The curves' best restricted log-likelihood with each shift, less that of straight lines.

    With the other coefficients integrated out, a curve's rough columns have the information H and
    the score g at 0. In axes where the penalty is s times the identity and H is diagonal, its
    criterion is the sum of (g^2 / (H + s) - log(1 + H / s)) / 2.
    """
    rough, basis = np.array(curves)[:, 1:], smooth.margins[0]
    penalty, beta = solution.penalty / unit, solution.beta[rough]
    information = _information_of_each(rough, solution, penalty)
    score = beta[:, None] @ information + (penalty[rough] * beta)[:, None]
    found, values = [], basis(basis.knots)[:, 1:]
    for shift in shifts:
        axes = np.linalg.inv(roughness_root(basis.knots, shift) @ values)
        known, turn = np.linalg.eigh(axes.T @ information @ axes)
        known, squares = np.maximum(known, 0.0)[:, None], (score @ axes @ turn) ** 2
        largest = np.where(known[..., -1:] > 0, known[..., -1:], 1.0)
        stiffness = largest * np.exp(np.linspace(-28, 8, 145))[:, None]
        twice = (squares / (known + stiffness) - np.log1p(known / stiffness)).sum(axis=2)
        found.append(twice.max(axis=1).sum() / 2)
    return np.array(found)


def _information_of_each(blocks: Ints, solution: PenalisedSolution, penalty: Floats) -> Floats:
    """The information of each block b of columns, with all the others o integrated out.

    It is H[b, b] + H[b, o] V[o, b] inverse(V[b, b]), so one inverse V of H + P serves every block.
    """
    used = np.union1d(np.flatnonzero(solution.estimated), blocks)
    whole = solution.information[np.ix_(used, used)]
    size = np.sqrt(np.diag(whole) + penalty[used])
    whole = whole / np.outer(size, size)
    inverse = np.linalg.inv(whole + np.diag(penalty[used] / size**2 + 1e-10))
    found = []
    for own in np.searchsorted(used, blocks):
        cross, among = np.delete(whole[own], own, axis=1), np.ix_(own, own)
        through = cross @ np.delete(inverse[:, own], own, axis=0) @ np.linalg.inv(inverse[among])
        found.append((whole[among] + through) * np.outer(size[own], size[own]))
    return np.array(found)
