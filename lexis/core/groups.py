"""The one way to number the groups that columns make."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints


def number_groups(columns: Iterable[Any], size: int, sort: bool = True) -> tuple[Ints, Ints]:
    """The group of each of `size` rows, and the first row of each group.

    Groups are the combinations that occur: in sorted order, or else in order of appearance. Missing
    is a value of its own, and sorts last. Without columns there is one group.
    """
    group = np.zeros(size, dtype=np.intp)
    for number, values in enumerate(columns):
        codes, levels = pd.factorize(pd.Series(values, copy=False), sort=sort)
        if number or codes.min(initial=0) < 0:
            codes = pd.factorize(group * (len(levels) + 1) + codes % (len(levels) + 1), sort)[0]
        group = codes
    first = np.empty(group.max(initial=-1) + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(size)[::-1]
    return group, first
