"""Which counts to hide, so that no small one can be worked out from those that are shown.

The counts x of a table obey linear relations A x = 0, such as that some add up to a total. A reader
knows these, sees every 0, and so knows that each hidden count is at least 1. A small count is safe
if the table would look the same were it `min_count`: that is, if some change d of the hidden counts
alone has A d = 0, leaves each of them at least 1, and lifts that count to `min_count`. Then no sum
of hidden counts is known to be small either. The cheapest such change is a linear programme, and
the counts that it moves are hidden too (complementary suppression).

What a count costs to hide does not depend on its size, or the choice would be a clue to it. For the
same reason all hidden counts get one mark, `HIDDEN`, and not "<5".
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.errors import LexisError

HIDDEN = "hidden"
# The positions of some counts, and of others that have the same sum.
Relation: TypeAlias = tuple[Sequence[int], Sequence[int]]

_SLACK = 1e-6
_MOST_RELATED = 5_000
_SINGLY = 20  # counts protected one by one, between attempts at all that are left


def read_min_count(min_count: Any) -> int:
    """The least count that may be shown."""
    if not isinstance(min_count, int | np.integer) or isinstance(min_count, bool) or min_count < 1:
        raise LexisError(
            f"min_count must be a whole number from 1, such as 5, not {min_count!r}. It is the "
            "least count that may be shown."
        )
    return int(min_count)


def is_small(counts: Any, min_count: int) -> Bools:
    """Marks the counts that are above 0 and under `min_count`."""
    counts = np.asarray(counts, dtype=float)
    return np.asarray((counts > _SLACK) & (counts < min_count - _SLACK))


def hidden_counts(
    counts: Any, relations: Iterable[Relation], min_count: int, cost: Any = 1.0
) -> Bools:
    """Marks the small counts, and enough others that the relations do not give them back.

    `cost` is the loss in hiding each count: more for a total, and 0 for one that is not shown
    anyway. Among equals, the nearest is hidden.
    """
    counts = np.asarray(counts, dtype=float)
    hidden, matrix = is_small(counts, read_min_count(min_count)), _matrix(relations, len(counts))
    related = np.flatnonzero((counts > _SLACK) & (np.diff(matrix.indptr) > 0))
    if hidden[related].any():
        if len(related) > _MOST_RELATED:
            raise LexisError(
                f"min_count can protect up to {_MOST_RELATED:,} counts that are tied by totals, "
                f"and this table has {len(related):,}. Leave out the totals, or merge groups."
            )
        costs = np.broadcast_to(np.asarray(cost, dtype=float), counts.shape)[related]
        with progress_bar("Hiding small counts"):
            hidden[related] = _protected(counts[related], matrix[:, related], min_count, costs)
    return hidden


def _matrix(relations: Iterable[Relation], size: int) -> Any:
    """A, with a column for each count."""
    pairs = list(relations)
    row = np.repeat(np.arange(len(pairs)), [len(a) + len(b) for a, b in pairs])
    column = np.array([j for a, b in pairs for j in (*a, *b)], dtype=np.intp)
    sign = np.array([s for a, b in pairs for s in [1.0] * len(a) + [-1.0] * len(b)])
    return scipy.sparse.csc_array((sign, (row, column)), shape=(len(pairs), size))


def _protected(counts: Floats, matrix: Any, min_count: int, cost: Floats) -> Bools:
    hidden = is_small(counts, min_count)
    exposed, total = hidden.copy(), int(hidden.sum())
    needed, room = min_count - counts, np.maximum(counts - 1, 0.0)
    singly = 0
    while exposed.any():
        if singly or exposed.sum() <= _SINGLY:
            cell = int(exposed.argmax())
            distance = np.abs(np.arange(len(counts)) - cell) / len(counts)
            price = np.where(hidden, 0.0, cost * (1 + distance / 10))
            change = _cheapest_change(matrix, price, room, cell, needed[cell])
            hidden |= np.abs(change) > _SLACK
            singly = max(singly - 1, 0)
        else:
            change = np.zeros(len(counts))
            change[hidden] = _largest_rise(
                matrix[:, np.flatnonzero(hidden)], room[hidden], (needed * exposed)[hidden]
            )
            singly = 0 if (change >= needed - _SLACK)[exposed].sum() > 1 else _SINGLY
        exposed &= change < needed - _SLACK
        report_progress(total - int(exposed.sum()), total)
    return hidden


def _cheapest_change(matrix: Any, price: Floats, room: Floats, cell: int, rise: float) -> Floats:
    """The d with the least sum of price * |d| in which one count rises so far."""
    least, most = np.zeros((2, len(room))), np.array([np.full(len(room), np.inf), room])
    least[0, cell], most[1, cell] = rise, 0.0
    return _solve(matrix, np.tile(price + 1e-4, 2), least.ravel(), most.ravel(), [1, -1])


def _largest_rise(matrix: Any, room: Floats, wanted: Floats) -> Floats:
    """A d that gives as much as it can of the `wanted` rises, and so protects many at once."""
    most = np.concatenate([wanted, np.full(len(room), np.inf), room])
    price = np.repeat([-1.0, 0.0, 1e-4], len(room))
    price[2 * len(room) :] += wanted > 0  # a fall must undo the gain of a rise
    return _solve(matrix, price, np.zeros(len(most)), most, [1, 1, -1])


def _solve(matrix: Any, price: Floats, least: Floats, most: Floats, signs: list[int]) -> Floats:
    """The cheapest d with A d = 0, as a signed sum of parts that each lie within bounds."""
    bounds: Any = np.column_stack([least, most])
    found = scipy.optimize.linprog(
        price,
        A_eq=scipy.sparse.hstack([sign * matrix for sign in signs]),
        b_eq=np.zeros(matrix.shape[0]),
        bounds=bounds,
    )
    if not found.success:
        raise LexisError("The totals give a small count back, whatever is hidden. Merge groups.")
    return np.asarray(signs @ np.asarray(found.x).reshape(len(signs), -1))
