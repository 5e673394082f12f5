"""Long work: the one sum over chunks, on several threads and with a progress bar.

Chunk boundaries depend on the data alone, and results are combined in order, so the number of
threads never changes a digit.
"""

import operator
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Bools, Ints
from lexis.core.errors import LexisError

DELAY_SECONDS = 2.0  # before a progress bar appears

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_threads: int | None = None
_this_thread = threading.local()
_looking_up = threading.Lock()


def set_threads(n: int | None) -> None:
    """Set how many threads long computations use. Results do not depend on it.

    Parameters
    ----------
    n
        The number of threads. None restores the default: the environment variable
        ``LEXIS_THREADS`` if it is set, and otherwise every core that the process may use.

    Examples
    --------
    >>> lexis.set_threads(1)
    >>> lexis.set_threads(None)
    """
    global _threads
    if n is not None and (not isinstance(n, int | np.integer) or n < 1):
        raise LexisError(f"The number of threads must be a whole number from 1, not {n!r}.")
    _threads = n


def thread_count() -> int:
    """The number of threads that work started from here may use."""
    if getattr(_this_thread, "is_worker", False):
        return 1
    if _threads is not None:
        return _threads
    if setting := os.environ.get("LEXIS_THREADS"):
        if not setting.isdigit() or int(setting) < 1:
            raise LexisError(f"LEXIS_THREADS must be a whole number from 1, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def as_worker() -> Iterator[None]:
    """Start no further threads from inside this block: it is one of several running at once."""
    before = getattr(_this_thread, "is_worker", False)
    _this_thread.is_worker = True
    try:
        yield
    finally:
        _this_thread.is_worker = before


def positions_in(index: Any, labels: Any) -> Ints:
    """Each label's place in a pandas index that threads share, or -1.

    pandas builds its hash table at the first look-up. A second thread may find it half built.
    """
    with _looking_up:
        return np.asarray(index.get_indexer(labels))


class _SingleThreadedBlas:
    """Holds BLAS to one thread. The setting is process-wide, so the last one out restores it.

    NumPy and SciPy each have BLAS threads, which spin while idle. A search that takes turns
    between the two is several times slower with them than without.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


@cache
def _thread_pools() -> Any:
    # The controller sees only what is loaded when it is made, and SciPy has a BLAS of its own.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


single_threaded_blas = _SingleThreadedBlas()


def map_chunks(work: Callable[[Chunk], Result], chunks: Sequence[Chunk]) -> Iterator[Result]:
    """Yield `work(chunk)` in order, computed on all threads, with few results held at once."""
    with single_threaded_blas:
        threads = min(thread_count(), len(chunks))
        results = map(work, chunks) if threads <= 1 else _in_threads(work, chunks, threads)
        for done, result in enumerate(results, start=1):
            report_progress(done, len(chunks))
            yield result


def sum_chunks(work: Callable[[Chunk], Result], chunks: Sequence[Chunk]) -> Result:
    """Add up `work(chunk)` over at least one chunk."""
    return reduce(operator.add, map_chunks(work, chunks))


def _in_threads(
    work: Callable[[Chunk], Result], chunks: Sequence[Chunk], threads: int
) -> Iterator[Result]:
    float_errors = np.geterr()  # a new thread would not inherit them

    def run(chunk: Chunk) -> Result:
        with as_worker(), np.errstate(**float_errors):
            return work(chunk)

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for chunk in chunks:
            pending.append(pool.submit(run, chunk))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def even_slices(length: int, size: int) -> list[slice]:
    """Cover `length` rows by slices of at most `size`; one empty slice if there are none."""
    return [slice(start, min(start + size, length)) for start in range(0, length or 1, size)]


def slices_by_cost(cost: Ints, budget: int, may_start: Bools | None = None) -> list[slice]:
    """Cover the rows by slices that each cost about `budget`, starting only where `may_start`."""
    spent = np.cumsum(cost)
    total = int(spent[-1]) if len(spent) else 0
    starts = np.searchsorted(spent, np.arange(budget, total, budget), side="right")
    if may_start is not None and len(starts):
        allowed = np.flatnonzero(may_start)
        starts = allowed[np.searchsorted(allowed, starts, side="right") - 1]
    edges = [0, *np.unique(starts[starts > 0]).tolist(), len(cost)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


class _Bar:
    def __init__(self, label: str) -> None:
        self._label = label
        self._due = time.monotonic() + DELAY_SECONDS
        self._passes = 0
        self._shown: Any = None

    def report(self, done: int, total: int) -> None:
        self._passes += done == 1
        if time.monotonic() < self._due:
            return
        if self._shown is None:
            from tqdm import tqdm

            self._shown = tqdm(total=total, leave=False, bar_format="{l_bar}{bar}| {elapsed}")
        self._shown.total, self._shown.n = total, done
        suffix = f", pass {self._passes}" if self._passes > 1 else ""
        self._shown.set_description(self._label + suffix, refresh=False)
        self._shown.refresh()

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_current: ContextVar[_Bar | None] = ContextVar("progress_bar", default=None)


@contextmanager
def progress_bar(label: str, wanted: bool = True) -> Iterator[None]:
    """Show what `report_progress` is told inside this block, on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = _Bar(label) if wanted and watched else None
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar is not None:
            bar.close()


def report_progress(done: int, total: int) -> None:
    """Say that `done` of the `total` steps of a pass are finished, counting from 1."""
    bar = _current.get()
    if bar is not None:
        bar.report(done, total)
