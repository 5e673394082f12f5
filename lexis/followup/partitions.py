"""Follow-up that is too large for memory, in Dask partitions.

Each partition is read and built again for every pass, and never kept. The first pass, `_survey`,
finds one layout for all, and checks that no person is in two. Every later pass brings each
partition to that layout, and checks that its counts are unchanged.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.chunks import (
    as_worker,
    progress_bar,
    report_progress,
    single_threaded_blas,
    thread_count,
)
from lexis.core.columns import as_list, warn_of_lookalikes
from lexis.core.errors import LexisError, collected_warnings, count, listing, name_ids, warn
from lexis.core.times import count_before, count_up_to
from lexis.followup.breaks import further_split, scale_range
from lexis.followup.build.rows import numbering_after
from lexis.followup.follow_up import Cohort, FollowUp, LeftOut, Result
from lexis.followup.layout import Layout, State
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.person_times import STRANGERS
from lexis.followup.summary import summarize

_Build: TypeAlias = Callable[[Any], Lexis]

_IDS_IN_A_PARTITION = 10**9
_IDS_COMPARED_AT_ONCE = 20_000_000
_KINDS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal"], "numbers"),
    **dict.fromkeys(["string", "mixed-integer"], "text"),
}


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

    See Also
    --------
    Lexis : For a cohort that fits in memory.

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
            self._parts = _survey(dask_frame.to_delayed(), build)

    @property
    def scales(self) -> tuple[str, ...]:
        """The names of the time scales."""
        return self._parts.layout.scales

    @property
    def states(self) -> tuple[State, ...]:
        """The states of all partitions."""
        return self._parts.layout.states

    @property
    def absorbing(self) -> tuple[State, ...]:
        """The states in which no partition follows anybody."""
        return self._parts.layout.absorbing

    @property
    def excluded(self) -> pd.DataFrame:
        """The rows that `build` left out, with a ``reason`` column. Takes a pass over the data."""
        parts: list[pd.DataFrame] = self._parts.map_parts(attrgetter("excluded"))
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    @property
    def left_out(self) -> pd.DataFrame:
        """As `Lexis.left_out`, but for the rows of a table whose ids are not in a partition."""
        return pd.DataFrame(list(self._parts.left_out), columns=list(LeftOut._fields))

    def summary(self, by: Any = None, *, progress: bool = True) -> pd.DataFrame:
        """As `Lexis.summary`. Takes a pass over the data."""
        with progress_bar("Summary", progress):
            table = pd.concat(self._parts.map_parts(partial(summarize, by=by)))
        return table.groupby(level=table.index.names, observed=True, dropna=False).sum()

    def __repr__(self) -> str:
        records = int(self._parts.transition_counts.sum())
        layout = self._parts.layout
        unit = f" in {layout.unit}" if layout.year != 1 else ""
        return (
            f"<Partitioned: {count(records, 'record')} in "
            f"{count(len(self._parts.parts), 'partition')}; "
            f"scales {listing(self.scales, 15)}{unit}; states {listing(self.states, 15)}>"
        )


def cohort_of(data: Any) -> Cohort:
    """The follow-up of a Lexis object or a partitioned cohort, for a sum over persons."""
    return data._parts if isinstance(data, Partitioned) else follow_up_of(data)  # noqa: SLF001


@dataclass(frozen=True, eq=False)
class _Parts:
    """A `Cohort` whose parts are the partitions with rows, brought to one layout.

    `parts` holds each one's number, its delayed rows and its transition counts.
    """

    layout: Layout
    columns: list[Any]
    build: _Build
    parts: Sequence[tuple[int, Any, Ints]]
    left_out: tuple[LeftOut, ...]

    @property
    def transition_counts(self) -> Ints:
        """Records by state and next state."""
        total: Ints = np.sum([counts for _, _, counts in self.parts], axis=0)
        return total

    def map_parts(self, work: Callable[[FollowUp], Result]) -> list[Result]:
        """One pass over the partitions."""
        on_part = partial(_work_on_part, work, self.layout, self.build)
        return _compute([(rows, partial(on_part, k, counts)) for k, rows, counts in self.parts])


def _built(build: _Build, number: int, rows: Any) -> tuple[FollowUp, list[str]]:
    """The follow-up of a partition, and the warnings that building it would give."""
    with collected_warnings() as messages, numbering_after(number * _IDS_IN_A_PARTITION):
        try:
            built = build(rows.copy(deep=False))
        except LexisError as error:
            raise LexisError(f"In partition {number}: {error}") from None
    if not isinstance(built, Lexis):
        raise LexisError(f"build must return a Lexis object, not {type(built).__name__}.")
    if built.sampling_weights is not None or built.cluster is not None:
        raise LexisError(
            "build returns follow-up that carries weights or clusters. A design such as "
            "clone_censor_weight needs the whole cohort, in memory."
        )
    return follow_up_of(built), messages


def _work_on_part(
    work: Any, layout: Layout, build: _Build, number: int, counts: Ints, rows: Any
) -> Any:
    part, states = _built(build, number, rows)[0], layout.states
    if part.layout.states != states and set(part.layout.states) <= set(states):
        part = part.recoded(states, [states.index(state) for state in part.layout.states])
    if not np.array_equal(part.transition_counts, counts):
        raise LexisError(
            f"Partition {number} is not what it was on the first pass. Its files must not change, "
            "and build must give the same follow-up every time."
        )
    return work(replace(part, layout=layout))


class _Task:
    """Hides a function from Dask, which would otherwise hash it and search it for collections."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._work = work

    def __call__(self, rows: Any) -> Any:
        with as_worker():
            return self._work(rows)


def _compute(jobs: Sequence[tuple[Any, Callable[[Any], Any]]]) -> list[Any]:
    """Apply each function to its delayed rows, on the user's client if there is one."""
    import dask

    tasks = [dask.delayed(_Task(work), pure=False)(rows) for rows, work in jobs]
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return _on_cluster(client, tasks) if hasattr(client, "gather") else _locally(tasks)


def _on_cluster(client: Any, tasks: list[Any]) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(tasks)
    try:
        for done, future in enumerate(as_completed(futures, loop=client.loop), start=1):
            if future.status == "error":
                future.result()
            report_progress(done, len(tasks))
        return list(client.gather(futures))
    finally:
        client.cancel(futures)


def _locally(tasks: list[Any]) -> list[Any]:
    import dask

    wanted, done = {task.key for task in tasks}, set()

    def after_task(key: Any, *_: Any) -> None:
        if key in wanted:
            done.add(key)
            report_progress(len(done), len(tasks))

    callbacks = [(None, None, None, after_task, None)]
    with single_threaded_blas:
        return list(dask.compute(*tasks, num_workers=thread_count(), callbacks=callbacks))


@dataclass(frozen=True)
class _Summary:
    """What the first pass keeps of a partition. `end_ids` are its lowest and highest id."""

    layout: Layout
    columns: list[Any]
    kinds: dict[Any, str]
    counts: Ints
    ranges: dict[str, tuple[float, float]]
    persons: int
    end_ids: list[Any]
    left_out: tuple[LeftOut, ...]
    warnings: list[str]


def _survey(delayed_rows: Sequence[Any], build: _Build) -> _Parts:
    """Build every partition once, check that they fit together, and pass on their warnings."""
    found = _compute([(rows, partial(_look_at, build, k)) for k, rows in enumerate(delayed_rows)])
    seen = {number: part for number, part in enumerate(found) if part is not None}
    if not seen:
        raise LexisError("The Dask frame has no rows, so there is nobody to follow.")
    layout = _common_layout(seen)
    _check_kinds(seen)
    parts = [(k, delayed_rows[k], _counts_in(layout, part)) for k, part in seen.items()]
    cohort = _Parts(layout, next(iter(seen.values())).columns, build, parts, _left_out(seen))
    _check_whole_persons(cohort, list(seen.values()))
    _pass_on_warnings(seen)
    return cohort


def _left_out(seen: dict[int, _Summary]) -> tuple[LeftOut, ...]:
    """The sums over partitions, but for a table's unknown ids, which may be in another one."""
    sums: dict[str, LeftOut] = {}
    for reason, rows, events in (note for part in seen.values() for note in part.left_out):
        if not reason.endswith(STRANGERS):
            so_far = sums.get(reason, LeftOut(reason, 0))
            sums[reason] = LeftOut(reason, so_far.rows + rows, so_far.events + events)
    return tuple(sums.values())


def _look_at(build: _Build, number: int, rows: Any) -> _Summary | None:
    if not len(rows):
        return None
    part, warnings = _built(build, number, rows)
    return _Summary(
        layout=part.layout,
        columns=part.columns,
        kinds={name: kind for name, column in part.frame.items() if (kind := _kind(column))},
        counts=part.transition_counts,
        ranges={scale: scale_range(part, scale) for scale in part.layout.breaks},
        persons=part.n_persons,
        end_ids=list(part.in_order_of_ids().ids[[0, -1]]) if len(part) else [],
        left_out=part.left_out,
        warnings=warnings,
    )


def _kind(column: "pd.Series[Any]") -> str | None:
    """Whether a column holds "numbers" or "text"; None if neither, or nothing."""
    if not column.notna().any():
        return None
    is_labelled = isinstance(column.dtype, pd.CategoricalDtype)
    return _KINDS.get(pd.api.types.infer_dtype(column.cat.categories if is_labelled else column))


def _check_kinds(seen: dict[int, _Summary]) -> None:
    """Files that are read one by one can give 5 in one partition and '5' in another."""
    where: dict[Any, dict[str, int]] = {}
    for number, part in seen.items():
        for name, kind in part.kinds.items():
            where.setdefault(name, {}).setdefault(kind, number)
    for name, first in where.items():
        if len(first) < 2 or name in ("lex_state", "lex_next"):
            continue
        fault = (
            f"numbers in partition {first['numbers']} and text in partition {first['text']}, so "
            "that 5 and '5' would differ. Read it as text in every file, as with"
        )
        if name == "lex_id":
            raise LexisError(f"The column of ids holds {fault} lexis.read_table(..., text=['id']).")
        warn(f"The column {name!r} holds {fault} lexis.read_table(..., text={[name]!r}).")


def _common_layout(seen: dict[int, _Summary]) -> Layout:
    (first_number, first), *others = seen.items()
    layout = first.layout
    for number, part in others:
        own = part.layout
        if (own.scales, part.columns) != (layout.scales, first.columns):
            raise LexisError(
                f"build gives partitions {first_number} and {number} different scales or columns "
                f"({listing(set(part.columns) ^ set(first.columns))}). It must treat all alike."
            )
        if own.accruing.keys() != layout.accruing.keys():
            raise LexisError("build adds an exposure to some partitions only. Treat all alike.")
        if (own.unit, own.date_shift) != (layout.unit, layout.date_shift):
            raise LexisError(
                f"The times of partition {first_number} (unit {layout.unit!r}) and of "
                f"partition {number} (unit {own.unit!r}) differ in kind. Give all the same "
                "unit=, and check that they are dates in every partition, or numbers in every one."
            )
    layouts = [part.layout for part in seen.values()]
    states = _merged_order([each.states for each in layouts])
    if states not in [each.states for each in layouts]:
        warn_of_lookalikes(states, "The list of states")
    followed = {s for each in layouts for s in each.transient}
    recurrent = {s for each in layouts for s in each.recurrent}
    since = {}
    for scale in layout.since:
        starters = {s for each in layouts for s in as_list(each.since[scale])}
        group = tuple(s for s in states if s in starters)
        since[scale] = group if len(group) > 1 else group[0]
    layout = replace(
        layout,
        states=states,
        absorbing=tuple(s for s in states if s not in followed | recurrent),
        recurrent=tuple(s for s in states if s in recurrent),
        since=since,
        accruing={name: min(each.accruing[name] for each in layouts) for name in layout.accruing},
        tolerance=max(each.tolerance for each in layouts),
        dated=frozenset.intersection(*(each.dated for each in layouts)),
        timed=any(each.timed for each in layouts),
        limits=_widest_limits(layouts),
    )
    for other in layouts:
        layout = further_split(layout, other.splits)
    for number, part in seen.items():
        _check_breaks(layout, number, part)
    return layout


def _widest_limits(layouts: list[Layout]) -> dict[str, tuple[float, float]]:
    """Limits that came from a column differ between partitions."""
    limits = {}
    for scale in layouts[0].limits:
        if all(scale in layout.limits for layout in layouts):
            lows, highs = zip(*(layout.limits[scale] for layout in layouts), strict=True)
            limits[scale] = min(lows), max(highs)
    return limits


def _merged_order(orders: list[tuple[State, ...]]) -> tuple[State, ...]:
    """The fullest order, with each state that it lacks put after its neighbour elsewhere."""
    merged: list[State] = []
    for order in sorted(orders, key=len, reverse=True):
        for k, state in enumerate(order):
            if state not in merged:
                merged.insert(merged.index(order[k - 1]) + 1 if k else 0, state)
    return tuple(merged)


def _check_breaks(layout: Layout, number: int, part: _Summary) -> None:
    for scale, common in layout.breaks.items():
        low, high = (np.array([end]) for end in part.ranges.get(scale, (-np.inf, np.inf)))
        inside = [
            count_before(grid, high, layout.tolerance) - count_up_to(grid, low, layout.tolerance)
            for grid in (common, part.layout.breaks.get(scale, np.empty(0)))
        ]
        if inside[0].item() > max(inside[1].item(), 0):
            raise LexisError(
                f"build splits partition {number} at other breaks on {scale!r} than the rest. "
                "Leave the split out of build and pass split= to the analysis, which settles the "
                "breaks over the whole cohort."
            )


def _counts_in(layout: Layout, part: _Summary) -> Ints:
    place = [layout.states.index(state) for state in part.layout.states]
    counts = np.zeros((len(layout.states),) * 2, dtype=int)
    counts[np.ix_(place, place)] = part.counts
    return counts


def _check_whole_persons(cohort: _Parts, seen: list[_Summary]) -> None:
    """Ids in separate ranges need no check. Otherwise compare their hashes, a share at a time."""
    try:
        ends = [end for pair in sorted(part.end_ids for part in seen) for end in pair]
        if all(a < b for a, b in zip(ends[1::2], ends[2::2], strict=False)):
            return
    except TypeError:
        pass  # ids of mixed types have no order
    shares = sum(part.persons for part in seen) // _IDS_COMPARED_AT_ONCE + 1
    for share in range(shares):
        hashes = np.sort(np.concatenate(cohort.map_parts(partial(_hashes, share, shares))))
        suspects = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])[:1000]
        if not len(suspects):
            continue
        ids = pd.concat(cohort.map_parts(partial(_ids_with_hash, suspects)))
        if ids.duplicated().any():
            raise LexisError(
                f"Some persons are in more than one partition ({name_ids(ids[ids.duplicated()])}). "
                "Bring each person's rows together first, as with frame.shuffle(on='id')."
            )


def _hashed_ids(part: FollowUp) -> "tuple[pd.Series[Any], Any]":
    ids = pd.Series(part.person_ids)
    # A hash depends on the type, and 5 in one partition may be 5.0 in another.
    alike = ids
    if ids.dtype != "int64" and _kind(ids) == "numbers":
        numbers = ids.astype(float)
        if ((numbers % 1 == 0) & (numbers.abs() < 2**63)).all():
            alike = ids.astype("int64")
    return ids, pd.util.hash_pandas_object(alike, index=False, categorize=False).to_numpy()


def _hashes(share: int, shares: int, part: FollowUp) -> Any:
    hashes = _hashed_ids(part)[1]
    return hashes[hashes % np.uint64(shares) == share]


def _ids_with_hash(hashes: Any, part: FollowUp) -> "pd.Series[Any]":
    ids, own = _hashed_ids(part)
    found: pd.Series[Any] = ids[np.isin(own, hashes)].astype(object)
    return found


def _pass_on_warnings(seen: dict[int, _Summary]) -> None:
    """Warnings of one kind, which differ only in numbers and ids, are given once."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, part in seen.items():
        for message in part.warnings:
            if "matches nobody" in message and len(seen) > 1:
                continue  # a table's rows may all belong to other partitions
            kind = re.sub(r"\(.*?\)|[\d,.]|s\b", "", message)
            kinds.setdefault(kind, []).append((number, message))
    for (number, message), *others in kinds.values():
        more = f" Likewise in {count(len(others), 'other partition')}." if others else ""
        warn(f"In partition {number}: {message}{more}")
