"""Timing, peak memory, R as a peer, and the report that every benchmark prints.

A benchmark is a module `bench_NAME.py` with a function `run(report)`; `python -m benchmarks NAME`
runs it. With `--quick` it uses small data, to check the code and the agreement without timing.
"""

import json
import subprocess
import tempfile
import time
import tracemalloc
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

_R_PRELUDE = """
timed <- function(work, repeats = 1) {
  seconds <- Inf
  for (k in seq_len(repeats)) {
    before <- sum(gc(reset = TRUE)[, 2])
    seconds <- min(seconds, system.time(value <- work())[["elapsed"]])
    used <- gc()
  }
  list(seconds = seconds, megabytes = sum(used[, ncol(used)]) - before, value = value)
}
report <- function(run, answer) {
  result <- list(seconds = run$seconds, megabytes = run$megabytes, answer = answer)
  jsonlite::write_json(result, "result.json", digits = NA, auto_unbox = TRUE)
}
"""


@dataclass(frozen=True)
class Run:
    """The best time, the peak memory beyond the input, and what was computed."""

    seconds: float
    megabytes: float
    answer: Any


def measure(work, repeats=3):
    """Time `work()` at its best of `repeats`, after one run that traces memory and warms up."""
    return measure_in_turn(work, repeats=repeats)[0]


def measure_in_turn(*works, repeats=3):
    """`measure` each, taking turns, so that a slow spell of the machine falls on all alike."""
    runs = [_traced(work) for work in works]
    for _ in range(repeats):
        for k, work in enumerate(works):
            began = time.perf_counter()
            work()
            runs[k] = replace(runs[k], seconds=min(runs[k].seconds, time.perf_counter() - began))
    return runs


def _traced(work):
    tracemalloc.start()
    answer = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Run(np.inf, peak / 1e6, answer)


def measure_r(script, **frames):
    """Run R code that ends in `report(timed(function() ...), answer)`; it sees `frames` by name."""
    with tempfile.TemporaryDirectory() as folder:
        reads = []
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            reads.append(f'{name} <- read.csv("{name}.csv", na.strings = "")')
        Path(folder, "peer.R").write_text("\n".join([_R_PRELUDE, *reads, script]))
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"R failed:\n{done.stderr}")
        return Run(**json.loads(Path(folder, "result.json").read_text()))


class Report:
    """Prints one Markdown row for each comparison, and remembers the targets missed."""

    def __init__(self, quick):
        self.quick = quick
        self.missed = []
        print("| Work | lexis | Peer | Peer's time | Ratio | Target | Answers differ by |")
        print("| --- | --- | --- | --- | --- | --- | --- |")

    def size(self, n):
        """`n`, or a fiftieth of it in a quick run."""
        return max(n // 50, 200) if self.quick else n

    @staticmethod
    def agree(ours, theirs, within):
        """The largest difference, relative above 1; stops the run if it passes `within`."""
        ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
        difference = float(np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)))
        if ours.shape != theirs.shape or not difference <= within:
            raise AssertionError(f"The answers differ by {difference}:\n{ours}\n{theirs}")
        return difference

    def faster(self, work, ours, peer, theirs, *, target=None, difference):
        """Report that `ours` should be at least `target` times as fast as the run of `peer`."""
        ratio = theirs.seconds / ours.seconds
        goal = self._judge(work, f"{target} times", ratio >= target) if target else ""
        self._row(work, ours, peer, theirs, f"{ratio:,.1f} times as fast", goal, difference)

    def at_most(self, work, ours, peer, theirs, *, target, of="seconds", difference=None):
        """Report that `ours` should take at most `target` times the seconds or megabytes."""
        ratio = getattr(ours, of) / getattr(theirs, of)
        what = "time" if of == "seconds" else "memory"
        goal = self._judge(work, f"at most {target}", ratio <= target)
        self._row(work, ours, peer, theirs, f"{ratio:,.2f} times the {what}", goal, difference)

    def memory_below(self, work, ours, *, megabytes):
        """Report that the peak memory of `ours` should stay below a limit."""
        goal = self._judge(work, f"under {megabytes:,} MB", ours.megabytes < megabytes)
        self._row(work, ours, "", None, "", goal, None)

    def _judge(self, work, goal, met):
        if self.quick:
            return "not judged"
        if not met:
            self.missed.append(work)
        return f"{goal}: {'met' if met else 'MISSED'}"

    def _row(self, work, ours, peer, theirs, ratio, goal, difference):
        gap = "" if difference is None else f"{difference:.0e}"
        print("|", " | ".join([work, _cost(ours), peer, _cost(theirs), ratio, goal, gap]), "|")


def _cost(run):
    if run is None:
        return ""
    return f"{run.seconds:.3g} s" + (f", {run.megabytes:,.0f} MB" if run.megabytes > 0 else "")
