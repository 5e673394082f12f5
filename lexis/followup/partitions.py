"""Follow-up in Dask partitions: each is read and built again for every pass, and never kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lexis.core.arrays import Ints
from lexis.core.chunks import as_worker, single_threaded_blas, thread_count
from lexis.core.errors import LexisError, collected_warnings
from lexis.core.progress import report_progress
from lexis.followup.build import numbering_after
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.records import FollowUp, Layout, LeftOut, Result

IDS_IN_A_PARTITION = 10**9


@dataclass(frozen=True)
class Partition:
    """One partition of the user's Dask frame, and what turns its rows into follow-up."""

    number: int
    build: Callable[[Any], Lexis]

    def follow_up(self, rows: Any) -> tuple[FollowUp, list[str]]:
        """The follow-up, and the warnings that building it would give."""
        with collected_warnings() as messages, numbering_after(self.number * IDS_IN_A_PARTITION):
            try:
                built = self.build(rows.copy(deep=False))
            except LexisError as error:
                raise LexisError(f"In partition {self.number}: {error}") from None
        if not isinstance(built, Lexis):
            raise LexisError(f"build must return a Lexis object, not {type(built).__name__}.")
        return follow_up_of(built), messages


@dataclass(frozen=True, eq=False)
class Partitions:
    """A `Cohort` whose parts are the partitions with rows, brought to one layout.

    `parts` holds each one's delayed rows, its `Partition`, and its transition counts.
    """

    layout: Layout
    columns: list[Any]
    parts: Sequence[tuple[Any, Partition, Ints]]
    left_out: tuple[LeftOut, ...]

    @property
    def transition_counts(self) -> Ints:
        """Records by state and next state."""
        total: Ints = np.sum([counts for _, _, counts in self.parts], axis=0)
        return total

    def map_parts(self, work: Callable[[FollowUp], Result]) -> list[Result]:
        """One pass over the partitions."""
        return compute([(rows, _Pass(p, self.layout, n, work)) for rows, p, n in self.parts])


@dataclass(frozen=True, eq=False)
class _Pass:
    partition: Partition
    layout: Layout
    counts: Ints
    work: Callable[[FollowUp], Any]

    def __call__(self, rows: Any) -> Any:
        part, _ = self.partition.follow_up(rows)
        states = self.layout.states
        if part.layout.states != states and set(part.layout.states) <= set(states):
            part = part.recoded(states, [states.index(state) for state in part.layout.states])
        if not np.array_equal(part.transition_counts, self.counts):
            raise LexisError(
                f"Partition {self.partition.number} is not what it was on the first pass. Its "
                "files must not change, and build must give the same follow-up every time."
            )
        return self.work(replace(part, layout=self.layout))


class _Task:
    """Hides a function from Dask, which would otherwise hash it and search it for collections."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._work = work

    def __call__(self, rows: Any) -> Any:
        with as_worker():
            return self._work(rows)


def compute(jobs: Sequence[tuple[Any, Callable[[Any], Any]]]) -> list[Any]:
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
