"""Refusals of effects that would look precise only because the data say next to nothing about them.

Errors that are sums of squared residuals, or of squared jumps, take no variance from a group
without events, nor from a person whom the model fits exactly.
"""

from collections.abc import Sequence

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, listing

_NEGLIGIBLE = 1e-12
_SLIGHT = 1e-6


class Support:
    """The (p, rows) columns of a fit, none aliased, of which the first `intercepts` add up to 1."""

    def __init__(self, x: Floats, names: Sequence[str], intercepts: int) -> None:
        self._names, self._intercepts = np.array(names, dtype=object), intercepts
        x = x - np.where(np.arange(len(x)) < intercepts, 0.0, x.mean(axis=1))[:, None]
        gram = x @ x.T
        size = np.sqrt(np.diag(gram))
        spread, axes = np.linalg.eigh(gram / np.outer(size, size))
        kept = spread > _NEGLIGIBLE
        self._axes = axes[:, kept] / np.sqrt(spread[kept])
        self._orthonormal = (self._axes.T / size) @ x

    def require_events(self, outcomes: Sequence[Bools | Ints], example: str) -> None:
        """Refuse effects that the rows with one of these outcomes cannot tell apart."""
        blind = []
        for rows in outcomes:
            part = self._orthonormal[:, rows]
            share, directions = np.linalg.eigh(part @ part.T)
            blind.append(directions[:, share < _NEGLIGIBLE])
        if names := self._along(np.hstack(blind)):
            raise LexisError(
                f"Too few events bear on {names}, as when {example}, so it has no standard error. "
                "Merge levels, leave their persons out with lx.query, or drop the term."
            )

    def refuse_lone_persons(self, rows_each: int = 1) -> None:
        """Refuse effects that one person decides. Each has as many rows, next to each other."""
        persons = self._orthonormal.reshape(len(self._orthonormal), -1, rows_each)
        leverage = np.einsum("pir,pir->i", persons, persons)
        lone = [np.empty((len(persons), 0))]
        for person in np.flatnonzero(leverage > 1 - _SLIGHT):
            directions, share, _ = np.linalg.svd(persons[:, person], full_matrices=False)
            lone.append(directions[:, share > 1 - _SLIGHT])
        if names := self._along(np.hstack(lone)):
            raise LexisError(
                f"One person decides {names}, as when a level has no other, so it has no standard "
                "error. Merge levels, or leave that person out with lx.query; or check for an "
                "outlier."
            )

    def _along(self, directions: Floats) -> str:
        """The covariates' columns that take part in these directions, for a message."""
        weights = np.abs(self._axes @ directions)
        involved = (weights > np.sqrt(_SLIGHT) * weights.max(axis=0)).any(axis=1)
        involved[: self._intercepts] = False
        return listing(self._names[involved], 8) if involved.any() else ""
