"""The exact conditional likelihood of sets with several cases.

Given that m of a set's members are cases, the denominator is a sum over all its subsets of size m:
a coefficient of the polynomial product of (1 + r z). The members' polynomials are multiplied in
pairs, level by level. Each coefficient is kept as its logarithm, with the first two moments of the
subsets' summed columns, so nothing overflows however large the set.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import even_slices
from lexis.models.newton import Evaluation

_NO_SUBSET = -1e30  # a logarithm of 0 that can be added and subtracted
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class AlikeSets:
    """Sets of `cases` cases each, padded to one width: x is (p, sets, width)."""

    x: Floats
    is_member: Bools
    cases: int
    observed: Floats

    def evaluate(self, beta: Floats) -> Evaluation:
        """The log-likelihood of these sets, with its score and information."""
        x = self.x
        log_sum: Floats = np.zeros((2, *x.shape[1:]))
        log_sum[1] = np.where(self.is_member, np.tensordot(beta, x, axes=1), _NO_SUBSET)
        mean = np.stack([np.zeros_like(x), x], axis=1)
        square = mean[:, None] * mean
        while log_sum.shape[-1] > 1:
            log_sum, mean, square = _multiply_pairs(log_sum, mean, square, self.cases)
        expected, gram = mean[:, -1, :, 0], square[:, :, -1, :, 0].sum(axis=-1)
        return Evaluation(
            float(beta @ self.observed - log_sum[-1].sum()),
            self.observed - expected.sum(axis=-1),
            gram - expected @ expected.T,
            np.diag(gram).copy(),
        )


def batches(x: Floats, case: Bools, first: Ints, sizes: Ints, cases: Ints) -> list[AlikeSets]:
    """Batch the sets that hold the rows `first:first + sizes` of x (p, n)."""
    # Choosing the cases is choosing the controls, so take whichever are fewer.
    flipped, fewer = 2 * cases > sizes, np.minimum(cases, sizes - cases)
    widths = 2 ** np.ceil(np.log2(sizes)).astype(np.intp)
    found = []
    for m, width in np.unique(np.column_stack([fewer, widths]), axis=0).tolist():
        alike = np.flatnonzero((fewer == m) & (widths == width))
        at_once = max(_NUMBERS_AT_ONCE // (2 * width * (len(x) + 1) ** 2), 1)
        for sets in (alike[run] for run in even_slices(len(alike), at_once)):
            is_member = np.arange(width) < sizes[sets, None]
            rows = first[sets, None] + np.arange(width) * is_member
            own = x[:, rows] * np.where(flipped[sets, None], -1.0, 1.0)
            chosen = (case[rows] != flipped[sets, None]) & is_member
            found.append(AlikeSets(own, is_member, m, own[:, chosen].sum(axis=-1)))
    return found


def _multiply_pairs(
    log_sum: Floats, mean: Floats, square: Floats, degree: int
) -> tuple[Floats, Floats, Floats]:
    """Multiply the first half of the polynomials by the second: (..., powers, sets, width)."""
    powers, half = len(log_sum), log_sum.shape[-1] // 2
    shape = (min(2 * powers - 1, degree + 1), log_sum.shape[1], half)
    (log_a, log_b), (mean_a, mean_b), (square_a, square_b) = (
        (values[..., :half], values[..., half:]) for values in (log_sum, mean, square)
    )
    spans = [(k, min(powers, shape[0] - k)) for k in range(powers)]
    total = np.full(shape, -np.inf)
    for k, n in spans:
        total[k : k + n] = np.logaddexp(total[k : k + n], log_a[k] + log_b[:n])
    new_mean, new_square = np.zeros(mean.shape[:1] + shape), np.zeros(square.shape[:2] + shape)
    for k, n in spans:
        logs = log_a[k] + log_b[:n]
        share = np.exp(logs - total[k : k + n]) * (logs > _NO_SUBSET / 2)
        a, b = mean_a[:, k : k + 1], mean_b[:, :n]
        cross = a[:, None] * b
        squares = square_a[:, :, k : k + 1] + square_b[:, :, :n] + cross + cross.swapaxes(0, 1)
        new_mean[:, k : k + n] += share * (a + b)
        new_square[:, :, k : k + n] += share * squares
    return total, new_mean, new_square
