"""The bias and coverage of each estimator's default call, in the studies of known_truths.py.

Run as `python -m benchmarks.coverage_defaults [STUDIES] [SETTING ...]`.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import lexis
from benchmarks.known_truths import SETTINGS

LOWEST, HIGHEST, LOWEST_WITH_SIX = 0.92, 0.98, 0.90


def outcome(call, truth):
    """The log of the estimate over the truth, and whether the limits cover it or a test accepts."""
    try:
        with warnings.catch_warnings(record=True, action="always") as told:
            result = call()
    except lexis.LexisError:
        return {"refused": True}
    row = result.iloc[-1] if isinstance(result, pd.DataFrame) else result
    if truth is None:
        return {"refused": False, "warned": bool(told), "covered": row.pvalue > 0.05}
    return {
        "refused": False,
        "warned": bool(told),
        "covered": row["lower"] <= truth <= row["upper"],
        "error": np.log(row["estimate"] / truth),
    }


def one_study(setting, seed):
    lexis.set_threads(1)
    cases = SETTINGS[setting](np.random.default_rng(seed))
    return [{"setting": setting, "estimator": n, **outcome(*case)} for n, case in cases.items()]


def cell(row):
    if row["refused"] > 0.5:
        return "refused"
    bias = "" if np.isnan(row["error"]) else f" ({100 * np.expm1(row['error']):+.1f})"
    return f"{100 * row['covered']:.1f}{bias}"


def main(studies=1000, *settings):
    rows = []
    with ProcessPoolExecutor() as pool:
        for setting in settings or SETTINGS:
            for found in pool.map(partial(one_study, setting), range(int(studies)), chunksize=10):
                rows += found
    results = pd.DataFrame(rows).set_index(["estimator", "setting"]).astype(float)
    means = results.groupby(["estimator", "setting"], sort=False).mean()
    table = means.apply(cell, axis=1).unstack(sort=False, fill_value="")
    print(f"{studies} studies each; simulation error {np.sqrt(0.95 * 0.05 / int(studies)):.1%}\n")
    for line in (["Estimator", *table], ["---"] * (1 + table.shape[1]), *table.itertuples()):
        print(f"| {' | '.join(line)} |")

    answered = means[means["refused"] <= 0.5]
    few = answered.index.get_level_values("setting") == "6 clusters"
    covers = answered["covered"].between(LOWEST, HIGHEST)
    covers = covers.where(~few, answered["covered"] >= LOWEST_WITH_SIX)
    if len(sometimes := answered[(answered["refused"] > 0) | (answered["warned"] > 0)]):
        print("\nSometimes refused, or warned of:\n", sometimes[["refused", "warned"]].to_string())
    if not covers.all():
        sys.exit(f"These limits do not have their coverage:\n{answered[~covers].to_string()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
