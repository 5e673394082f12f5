"""The public face of a cohort that is too large for memory."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import pandas as pd

from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, count, listing
from lexis.followup.follow_up import Cohort, LeftOut
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.partitions.parts import survey_partitions
from lexis.followup.summary import summarize


class Partitioned:
    """A cohort in the partitions of a Dask frame, for tables and Poisson models.

    It stands for a `Lexis` in `tabulate`, `smr`, `poisson` and `age_period_cohort`.

    Making it reads every partition once, to settle the states and check that no person is in two.
    Each analysis reads them again, several times for a model, on your `distributed` client if you
    have started one and otherwise on this machine's threads. Needs the ``dask`` extra.

    Parameters
    ----------
    dask_frame
        A Dask DataFrame with all of each person's rows in one partition.
    build
        A function that turns one partition, a pandas frame, into a `Lexis`. It must give the same
        result every time, and use nothing that depends on the partition's other persons, such as
        a mean. Without ``id=``, the person in row r of partition k has the id k * 10**9 + r.
    progress
        Show a progress bar if the work is long.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> frame = dd.from_pandas(lexis.datasets.load("lung"), npartitions=3)
    >>> def build(rows):
    ...     return lexis.Lexis(rows, exit={"tfe": "time"}, exit_state=rows["status"] == 2)
    >>> lexis.tabulate(lexis.Partitioned(frame, build), by="sex")["events"].tolist()
    [112, 53]
    """

    def __init__(
        self, dask_frame: Any, build: Callable[[pd.DataFrame], Lexis], *, progress: bool = True
    ) -> None:
        if not hasattr(dask_frame, "to_delayed") or not hasattr(dask_frame, "columns"):
            raise LexisError(
                f"Partitioned needs a Dask DataFrame, not {type(dask_frame).__name__}. Make one "
                'with dask.dataframe.read_parquet, after: pip install "lexis-epi[dask]"'
            )
        if not callable(build):
            raise LexisError("build must be a function from a pandas frame to a Lexis object.")
        with progress_bar("Reading partitions", progress):
            self._partitions = survey_partitions(dask_frame.to_delayed(), build)

    @property
    def scales(self) -> tuple[str, ...]:
        """The names of the time scales."""
        return self._partitions.layout.scales

    @property
    def states(self) -> tuple[State, ...]:
        """The states of all partitions."""
        return self._partitions.layout.states

    @property
    def absorbing(self) -> tuple[State, ...]:
        """The states in which no partition follows anybody."""
        return self._partitions.layout.absorbing

    @property
    def excluded(self) -> pd.DataFrame:
        """The rows that `build` left out, with a ``reason`` column. Takes a pass over the data."""
        parts: list[pd.DataFrame] = self._partitions.map_parts(attrgetter("excluded"))
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    @property
    def left_out(self) -> pd.DataFrame:
        """As `Lexis.left_out`, but for the rows of a table whose ids are not in a partition."""
        return pd.DataFrame(list(self._partitions.left_out), columns=list(LeftOut._fields))

    def summary(self, by: Any = None, *, progress: bool = True) -> pd.DataFrame:
        """As `Lexis.summary`. Takes a pass over the data."""
        with progress_bar("Summary", progress):
            table = pd.concat(self._partitions.map_parts(partial(summarize, by=by)))
        return table.groupby(level=table.index.names, observed=True, dropna=False).sum()

    def __repr__(self) -> str:
        records = int(self._partitions.transition_counts.sum())
        layout = self._partitions.layout
        unit = f" in {layout.unit}" if layout.year != 1 else ""
        return (
            f"<Partitioned: {count(records, 'record')} in "
            f"{count(len(self._partitions.parts), 'partition')}; "
            f"scales {listing(self.scales, 15)}{unit}; states {listing(self.states, 15)}>"
        )


def cohort_of(data: Any) -> Cohort:
    """The follow-up of a Lexis object or a partitioned cohort, for a sum over persons."""
    return data._partitions if isinstance(data, Partitioned) else follow_up_of(data)  # noqa: SLF001
