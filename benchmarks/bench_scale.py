"""Growth from a million persons to ten million, in memory and from Parquet; and import time."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.dataframe as dd

import lexis
from benchmarks.cohorts import SMOOTH, TEN_KNOTS, follow_until_death, register_follow_up
from benchmarks.harness import Run, measure, measure_in_turn

TIMED_IMPORT = "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"


def run(report):
    _imports(report)
    n = report.size(1_000_000)
    small, large = measure_in_turn(
        *(partial(_fit, register_follow_up(size)) for size in (n, 10 * n)), repeats=1
    )
    work = f"Splines in three scales, {10 * n:,} persons, exact"
    report.at_most(work, large, f"ourselves on {n:,}", small, target=12)
    report.memory_below(work, large, megabytes=1000)
    cohort = register_follow_up(10 * n)
    for name, formula, options in (
        ("Ten knots a scale", TEN_KNOTS, {}),
        ("By year of age", SMOOTH, {"split": {"age": 1}, "at": "start"}),
    ):
        fit = measure(partial(lexis.poisson, cohort, formula, progress=False, **options), repeats=1)
        report.memory_below(f"{name}, {10 * n:,} persons", fit, megabytes=1000)
    del cohort, fit
    from_files = _from_parquet(10 * n, rows=n // 4)
    difference = report.agree(from_files.answer, large.answer, within=1e-7)
    report.faster(
        f"{work}, from Parquet", from_files, "ourselves in memory", large, difference=difference
    )


def _fit(cohort):
    return lexis.poisson(cohort, SMOOTH, progress=False).params


def _from_parquet(n, rows):
    with tempfile.TemporaryDirectory() as folder:
        people = lexis.datasets.register(n, seed=1)
        for k, first in enumerate(range(0, n, rows)):
            people[first : first + rows].to_parquet(Path(folder, f"part.{k}.parquet"), index=False)
        del people

        def work():
            return _fit(
                lexis.Partitioned(dd.read_parquet(folder), follow_until_death, progress=False)
            )

        return measure(work, repeats=1)


def _imports(report):
    compileall.compile_dir(Path(lexis.__file__).parent, quiet=1)  # as installing does

    def seconds(line):
        return float(subprocess.check_output([sys.executable, "-c", TIMED_IMPORT.format(line)]))

    # Names load on first use, so the bare import alone would flatter.
    lines = ["import pandas", "import lexis", "from lexis import Lexis, cox, poisson, tabulate"]
    rounds = [[seconds(line) for line in lines] for _ in range(9)]
    pandas, *ours = (Run(min(times), 0, None) for times in zip(*rounds, strict=True))
    for line, run in zip(lines[1:], ours, strict=True):
        report.at_most(line, run, lines[0], pandas, target=1.5)
