"""Array types, and what several kernels do to arrays and to dataclasses of arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Fields = TypeVar("Fields", bound=Any)

_RUN = 512  # columns whose products stay in the cache
_FEW_PRODUCTS = 500  # up to here, NumPy multiplies matrices without letting other threads run


def expand_ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """List every integer of every range `first[i]:stop[i]`, as (i, integer)."""
    counts = np.maximum(stop - first, 0)
    owner = np.repeat(np.arange(len(first)), counts)
    shift = first - (np.cumsum(counts) - counts)
    return owner, np.arange(len(owner)) + shift[owner]


def starts_of_runs(values: NDArray[Any]) -> Bools:
    """Mark each element that differs from the one before it, and the first."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def members_of(codes: Ints) -> Iterator[tuple[int, Ints]]:
    """Each code that occurs, in order, with its positions."""
    order = np.argsort(codes, kind="stable")
    heads = np.flatnonzero(starts_of_runs(ordered := codes[order]))
    return zip(ordered[heads].tolist(), np.split(order, heads)[1:], strict=True)


def run_heads(first: Bools) -> Ints:
    """For each element, the position of the latest one that is marked; the first must be."""
    heads: Ints = np.flatnonzero(first)[np.cumsum(first) - 1]
    return heads


def sums_before(values: Floats, first: Bools) -> Floats:
    """The sum of the earlier values in each run, which begins at one marked `first`.

    It starts anew, so that the sums of other runs cost no digits.
    """
    heads = np.flatnonzero(first)
    steps = np.roll(values, 1)
    steps[heads] = 0.0
    steps[heads[1:]] = -np.add.reduceat(steps, heads)[:-1]
    sums: Floats = np.cumsum(steps)
    return sums - np.repeat(sums[heads], np.diff(heads, append=len(sums)))


def cross_products(a: Floats, b: Floats) -> Floats:
    """`a @ b.T` for few long rows. As one product it is slow, and stops every other thread."""
    runs, rest = divmod(a.shape[1], _RUN)
    if len(a) * len(b) > _FEW_PRODUCTS:
        return a @ b.T
    left, right = (x[:, rest:].reshape(len(x), runs, _RUN).swapaxes(0, 1) for x in (a, b))
    products: Floats = (left @ right.swapaxes(1, 2)).sum(axis=0)
    return products + a[:, :rest] @ b[:, :rest].T


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add `values` (n,) or (k, n) into `size` bins along the last axis."""
    if values.ndim == 1:
        return np.bincount(index, values, size).astype(float, copy=False)
    sums = np.empty((len(values), size))
    for row, out in zip(values, sums, strict=True):
        out[:] = np.bincount(index, row, size)
    return sums


def add_fields(one: Fields, other: Fields) -> Fields:
    """The sum of each field; for sets, their union."""
    pairs = {f.name: (getattr(one, f.name), getattr(other, f.name)) for f in fields(one)}
    sums = {name: a | b if isinstance(a, frozenset) else a + b for name, (a, b) in pairs.items()}
    total: Fields = replace(one, **sums)
    return total


def take_fields(rows: Fields, index: Any, *whole: str) -> Fields:
    """What an index picks from each array, or mapping of arrays, but for the fields in `whole`."""
    if isinstance(index, np.ndarray) and index.dtype == bool:
        index = np.flatnonzero(index)  # once, not for each array

    def take(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: column[index] for name, column in values.items()}
        return None if values is None else values[index]

    names = [f.name for f in fields(rows) if f.name not in whole]
    taken: Fields = replace(rows, **{name: take(getattr(rows, name)) for name in names})
    return taken
