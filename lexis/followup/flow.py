"""The count of persons from the user's rows to the study population."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.disclosure import HIDDEN, hidden_counts, is_small, read_min_count
from lexis.core.errors import LexisError

START = "start"


class Step(NamedTuple):
    """A reason, which names nobody; how many persons it took out; and how many remain."""

    reason: str
    excluded: int
    persons: int


@dataclass(frozen=True)
class Flow:
    """The start, and the steps since. With none, the count starts at the persons now followed."""

    steps: tuple[Step, ...] = ()

    @classmethod
    def starting(cls, persons: int) -> "Flow":
        """The flow of so many persons, before any is lost."""
        return cls((Step(START, 0, int(persons)),))

    @classmethod
    def read(cls, described: Any) -> "Flow":
        """The flow that `described` gave."""
        return cls(tuple(Step(**step) for step in described))

    def described(self) -> list[dict[str, Any]]:
        """The steps as values of JSON."""
        return [step._asdict() for step in self.steps]

    def then(self, reason: str, before: int, after: int) -> "Flow":
        """With one more step, which leaves `after` of `before` persons."""
        steps = self.steps or self.starting(before).steps
        return Flow((*steps, Step(reason, int(before - after), int(after))))

    def table(self, persons: int, min_count: Any = None) -> pd.DataFrame:
        """A row for each step, if they lead to the `persons` who are now followed."""
        table = pd.DataFrame(self.steps or self.starting(persons).steps, columns=list(Step._fields))
        before = (table["persons"] + table["excluded"]).tolist()
        if [*before[1:], persons] != table["persons"].tolist():
            raise LexisError(
                "The persons have been copied or drawn since the follow-up was built, so they no "
                "longer add up to its rows. Take the flow from the follow-up before that step."
            )
        return (
            table if min_count is None else _without_small_counts(table, read_min_count(min_count))
        )


def _without_small_counts(table: pd.DataFrame, min_count: int) -> pd.DataFrame:
    """The counts as text. Those who remain after a step are those before, less the excluded."""
    counts, n = np.concatenate([table["persons"], table["excluded"]]), len(table)
    # Every other table shows the size of the study population, so hiding it would protect nothing.
    known = [] if is_small(counts[n - 1], min_count) else [n - 1]
    relations = [([k - 1], [j for j in (k, n + k) if j not in known]) for k in range(1, n)]
    cost = np.append(2.0 * n, np.ones(2 * n - 1))  # the start goes last
    shown = np.where(hidden_counts(counts, relations, min_count, cost), HIDDEN, counts.astype(str))
    return table.assign(excluded=shown[n:], persons=shown[:n])
