"""The groups that each have a baseline of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.columns import as_list, column, warn_of_lookalikes
from lexis.core.errors import LexisError, listing
from lexis.core.groups import number_groups
from lexis.core.pickling import Absent, Holder
from lexis.followup.grouping import check_grouping
from lexis.followup.records import FollowUp
from lexis.formula.columns import Rows
from lexis.models.anonymous import identifies


@dataclass(frozen=True, eq=False)
class Strata(Holder):
    """`labels` has a row for each stratum, and `codes` each record's; None if there is only one."""

    labels: pd.DataFrame
    codes: Ints | None

    _RECORDS, _SUMS = ("codes",), ("names", "size")

    @classmethod
    def of(cls, rows: Rows, names: Sequence[str]) -> "Strata":
        """The combinations of the named columns that occur, in sorted order."""
        if not names:
            return cls(pd.DataFrame(index=[0]), None)
        codes, first = number_groups([rows[name] for name in names], len(rows[names[0]]))
        labels = pd.DataFrame({name: rows[name][first] for name in names})
        for name in (name for name in names if labels[name].dtype.kind == "O"):
            warn_of_lookalikes(labels[name].unique(), f"The column {name!r}")
        return cls(labels, codes)

    @cached_property
    def names(self) -> list[str]:
        """The columns that make the strata."""
        return list(self.labels.columns)

    @cached_property
    def size(self) -> int:
        """The number of strata."""
        return len(self.labels)

    def identify(self, persons: int) -> bool:
        """Whether these are matched sets or the like, whose labels and baselines no pickle has."""
        return identifies(self.size, persons)

    def hidden(self) -> "Strata":
        """The same for a pickle, with their names and number alone."""
        labels: Any = Absent(f"the baseline of each small set of {listing(self.names)}")
        strata = Strata(labels, None)
        vars(strata).update(names=self.names, size=self.size, has_records=False)
        return strata

    def find(self, frame: pd.DataFrame) -> Ints:
        """The stratum of each row to predict for."""
        if not self.names:
            return np.zeros(len(frame), dtype=np.intp)
        known = {key: code for code, key in enumerate(_keys(self.labels))}
        asked = _keys(frame[self.names])
        if unseen := [key for key in asked if key not in known]:
            raise LexisError(
                f"The stratum {self._spell(unseen[0])} was not in the fitted data. Choose from "
                f"{'; '.join(map(self._spell, list(known)[:8]))}{'; ...' * (len(known) > 8)}."
            )
        return np.array([known[key] for key in asked], dtype=np.intp)

    def describe(self, stratum: int) -> str:
        """A stratum in a message, such as " for sex = 1"; nothing if there are no strata."""
        return f" for {self._spell(_keys(self.labels.iloc[[stratum]])[0])}" if self.names else ""

    def _in_pickle(self) -> dict[str, Any]:
        categorical = self.labels.select_dtypes("category").items()
        used = {str(name): values.cat.remove_unused_categories() for name, values in categorical}
        return super()._in_pickle() | {"labels": self.labels.assign(**used)}

    def _spell(self, key: tuple[Any, ...]) -> str:
        return ", ".join(f"{n} = {listing([v])}" for n, v in zip(self.names, key, strict=True))


def read_grouping(follow_up: FollowUp, given: Any, argument: str) -> tuple[str, ...]:
    """Check the columns that divide the risk sets."""
    names = as_list(given)
    if len(names) == len(follow_up) and not all(isinstance(name, str) for name in names):
        raise LexisError(f"{argument} takes names of columns. Add the values with lx.assign.")
    for name in names:
        if not isinstance(name, str) or name != "lex_to":
            column(follow_up.frame, name, argument)
        check_grouping(follow_up, name, argument)
    return tuple(dict.fromkeys(names))


def _keys(frame: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(zip(*(frame[name].tolist() for name in frame.columns), strict=True))
