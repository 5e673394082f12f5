"""Threads, progress bars, interruption, and what importing the package loads."""

import _thread
import io
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lexis
from lexis.core import chunks
from lexis.core.chunks import sum_chunks, thread_count
from lexis.fitting.penalised import smoother


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_a_bar_shows_only_where_it_is_wanted_and_seen(lung, monkeypatch, stream, wanted, shown):
    monkeypatch.setattr(chunks, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    lexis.poisson(lung, "age", progress=wanted)
    assert ("Poisson model, pass 2" in sys.stderr.getvalue()) == shown
    assert bool(sys.stderr.getvalue()) == shown


def test_setting_the_threads(monkeypatch):
    monkeypatch.setenv("LEXIS_THREADS", "5")
    try:
        lexis.set_threads(3)
        idents = sum_chunks(lambda _: time.sleep(0.01) or [threading.get_ident()], range(30))
    finally:
        lexis.set_threads(None)
    assert (len(set(idents)), thread_count()) == (3, 5)
    with pytest.raises(lexis.LexisError, match="whole number"):
        lexis.set_threads(0)


def test_ctrl_c_stops_the_remaining_chunks(monkeypatch):
    monkeypatch.setenv("LEXIS_THREADS", "2")
    started = []

    def work(k):
        started.append(k)
        if k == 3:
            _thread.interrupt_main()
        time.sleep(0.005)
        return k

    with pytest.raises(KeyboardInterrupt):
        sum_chunks(work, range(1000))
    assert len(started) < 20


def test_the_blas_of_scipy_is_held_though_it_is_loaded_after_the_first_chunks():
    code = """if True:
        from lexis.core.chunks import sum_chunks
        sum_chunks(int, [1])
        import scipy.linalg, threadpoolctl
        threadpoolctl.threadpool_limits(2)
        def threads(_):
            pools = threadpoolctl.threadpool_info()
            return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]
        print(max(sum_chunks(threads, [1]), default=1))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1"


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_blas_is_held_while_the_smoothness_is_sought(model, monkeypatch):
    seen, inverse_of = set(), smoother.inverse_of

    def noting(matrix):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return inverse_of(matrix)

    monkeypatch.setattr(smoother, "inverse_of", noting)
    lung = lexis.datasets.load("lung")
    lx = lexis.Lexis(lung, exit={"t": "time"}, exit_state="status", states={1: "Alive", 2: "Dead"})
    with threadpool_limits(2):
        model(lx, "s(age)")
    assert seen == {1}


def test_threads_may_share_an_index_that_none_has_used():
    rng, places = np.random.default_rng(0), np.arange(49_995, 50_000)
    with ThreadPoolExecutor(2) as threads:
        for _ in range(20):
            labels = rng.permutation(50_000)
            found = threads.map(chunks.positions_in, [pd.Index(labels)] * 2, [labels[places]] * 2)
            assert np.array_equal(list(found), [places, places])


def test_importing_loads_nothing_heavy():
    heavy = ["matplotlib", "statsmodels", "patsy", "scipy.stats", "scipy.linalg", "dask", "tqdm"]
    code = f"import sys, lexis; lexis.poisson; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
