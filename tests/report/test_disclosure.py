"""Each test attacks a table as a reader would: from its text alone, it looks for a hidden count."""

import io
import pickle
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import lexis
from lexis.core import chunks

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of .* is infinite")
LEAST, HIDDEN = 5, "hidden"


def number(text):
    return np.nan if text == HIDDEN else float(text.split()[0].replace(",", ""))


def assert_unrecoverable(shown, truth, equations):
    """In whole numbers, with the equations and all that is shown, a small count could be 5."""
    shown, truth = np.ravel(shown), np.ravel(truth)
    hidden, matrix = np.isnan(shown), np.zeros((len(equations), len(shown)))
    np.testing.assert_array_equal(shown[~hidden], truth[~hidden])
    for row, (parts, total) in zip(matrix, equations, strict=True):
        row[parts], row[total] = 1, -1
    assert not (matrix @ truth).any()
    for cell in np.flatnonzero((truth > 0) & (truth < LEAST)):
        assert hidden[cell]
        least, most = np.where(hidden, 1, shown), np.where(hidden, np.inf, shown)
        least[cell] = most[cell] = LEAST
        other = milp(
            0 * truth,
            constraints=LinearConstraint(matrix, 0, 0),
            bounds=Bounds(least, most),
            integrality=1,
        )
        assert other.success, f"cell {cell} is known to be small"


def cohort(events, survivors=6, seed=0):
    """Persons by the factors a and b, with so many events in each cell."""
    rows = [
        (f"a{a}", f"b{b}", k < n)
        for (a, b), n in np.ndenumerate(np.asarray(events))
        for k in range(n + survivors)
    ]
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(rows, columns=["a", "b", "died"])
    frame = frame.assign(x=random.normal(size=len(rows)), t=random.uniform(1, 9, len(rows)))
    return lexis.Lexis(frame, exit={"time_on": "t"}, exit_state="died")


def sparse_counts(seed, shape=(3, 4)):
    return np.random.default_rng(seed).choice([0, 1, 1, 2, 4, 5, 9, 20, 20, 30], shape)


@pytest.mark.parametrize("seed", range(6))
def test_margins_give_nothing_back(seed):
    table = lexis.tabulate(cohort(sparse_counts(seed)), by=["a", "b"], margins=True)
    if seed % 2:  # neither the mark, the name nor the place of the totals matters
        table = table.drop(columns="is_total").astype({"a": str, "b": str}).replace("Total", "Any")
        table = table.sample(frac=1, random_state=seed)
    safe = lexis.format_estimates(table, min_count=LEAST)
    equations = []
    for key, other in ("ab", "ba"):
        is_total = table[key].isin(["Total", "Any"]).to_numpy()
        for rows in table.groupby(other, observed=True).indices.values():
            equations.append((rows[~is_total[rows]], rows[is_total[rows]]))
    assert_unrecoverable(safe["events"].map(number), table["events"], equations)
    hidden = safe["events"] == HIDDEN
    assert (safe.loc[hidden, ["person_time", "estimate"]] == HIDDEN).all(axis=None)
    assert safe["estimate"][~hidden].tolist() == (
        lexis.format_estimates(table)["estimate"][~hidden].tolist()
    )
    assert safe.attrs == {}
    assert hidden.mean() < 0.7


def test_the_attack_works_where_only_the_small_count_is_hidden():
    with pytest.raises(AssertionError, match="known to be small"):
        assert_unrecoverable([np.nan, 20, 23], [3, 20, 23], [([0, 1], 2)])


def test_many_small_counts_in_three_ways():
    counts = np.random.default_rng(1).poisson(5, (4, 4, 4))
    cells = lexis.grid(a=range(4), b=range(4), c=range(4))
    cells = cells.assign(events=counts.ravel(), person_time=np.arange(64) + 9.0)
    table = lexis.tabulate(cells, by=list("abc"), margins=True)
    equations = []
    for key in "abc":
        is_total = (table[key] == "Total").to_numpy()
        for rows in table.groupby([k for k in "abc" if k != key], observed=True).indices.values():
            equations.append((rows[~is_total[rows]], rows[is_total[rows]]))
    safe = lexis.format_estimates(table, min_count=LEAST)
    assert_unrecoverable(safe["events"].map(number), table["events"], equations)


def test_without_totals_only_the_small_rows_go_and_leave_no_trace():
    tables = [lexis.tabulate(cohort([[30], [0], [5], [n]]), by="a") for n in (1, 4)]
    tables[1].iloc[:3] = tables[0].iloc[:3]
    one, other = (lexis.format_estimates(table, min_count=LEAST) for table in tables)
    assert one["events"].tolist() == ["30", "0", "5", HIDDEN]
    pd.testing.assert_frame_equal(one, other)
    assert one.attrs == other.attrs == {}


def test_a_ratio_goes_with_its_reference():
    ratios = lexis.rate_ratios(lexis.tabulate(cohort([[3], [20], [30]]), by="a"), "a")
    given_back = 1 / ((ratios["se"] / ratios["estimate"]) ** 2 - 1 / ratios["events"])
    assert given_back[1] == pytest.approx(3)
    for frame in (ratios, ratios[1:]):
        safe = lexis.format_estimates(frame, min_count=LEAST)
        assert (safe["estimate"] == HIDDEN).all()
        assert safe["events"].tolist()[-2:] == ["20", "30"]


def test_weights_do_not_pass_few_events_off_as_many():
    lx = cohort([[40], [2], [30]], survivors=50).assign(w=25.0)
    safe = lexis.format_estimates(lexis.tabulate(lx, by="a", sampling_weights="w"), min_count=5)
    assert safe["events"].tolist() == ["1,000", HIDDEN, "750"]
    assert "event_variance" not in safe
    sampled = lexis.cox(lx, "a", sampling_weights="w").table(min_count=LEAST)
    assert sampled.iloc[:, 0].tolist() == ["1,000", HIDDEN, HIDDEN]
    copies = lexis.cox(lx, "a", frequency_weights="w")
    pd.testing.assert_frame_equal(copies.table(min_count=LEAST), copies.table())


@pytest.mark.parametrize(("seed", "formula"), list(product(range(3), ["a + b + x", "a * b"])))
def test_a_fits_other_rows_give_nothing_back(seed, formula):
    events = sparse_counts(seed) + 1 if "*" in formula else np.outer([10, 9, 0], [1, 2, 3, 0])
    events[seed, -1] = seed + 1
    events = np.roll(events, seed, axis=(0, 1))
    fit = lexis.poisson(cohort(events), formula)
    safe, whole = fit.table(min_count=LEAST), fit.table()
    variable = safe.index.get_level_values(0)
    shown, truth = ([*t["Events"].map(number), events.sum()] for t in (safe, whole))
    if "*" in formula:  # each cell has two rows
        rows = np.arange(24)
        equations = [
            ([i], j) for i, j in zip(rows[:12].reshape(4, 3).T.flat, rows[12:], strict=True)
        ]
        equations.append((rows[:12], 24))
    else:
        equations = [(np.flatnonzero(variable == name), len(safe)) for name in "abx"]
    assert_unrecoverable(shown, truth, equations)
    hidden, is_reference = safe["Events"] == HIDDEN, whole.iloc[:, 2].str.contains("reference")
    lost = (hidden | variable.isin(variable[hidden & is_reference])) & ~is_reference
    assert (safe.iloc[:, 2] == HIDDEN).tolist() == lost.tolist()
    assert (safe["Person-time"] == HIDDEN).tolist() == hidden.tolist()
    assert hidden.any()
    assert not hidden.all()


def test_a_fits_table_hides_the_same_after_a_split_or_a_pickle():
    lx = cohort([[20, 25], [1, 2], [9, 30], [12, 14]])
    fit = lexis.cox(lx, "a + b")
    safe = fit.table(min_count=LEAST)
    assert safe["Events"].tolist() == ["45", HIDDEN, HIDDEN, "26", "42", "71"]
    for same in (lexis.cox(lx.split(time_on=1), "a + b"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(same.table(min_count=LEAST), safe)
    pd.testing.assert_frame_equal(fit.table(min_count=3), fit.table())
    risks = lexis.pseudo_regression(lx, "a", [4, 5, 6], state=True).table(min_count=LEAST)
    assert risks.iloc[1].tolist() == [HIDDEN, HIDDEN]


def test_few_controls_are_hidden_as_few_cases_are():
    frame = pd.DataFrame({"set": np.arange(80) // 2, "case": np.arange(80) % 2})
    frame["exposed"] = (frame["case"] == 1) & (frame["set"] < 20) | frame.index.isin([70, 72])
    safe = lexis.clogit(frame, "exposed", case="case", strata="set").table(min_count=LEAST)
    assert (safe["Controls"][:2] == HIDDEN).all()
    assert safe.iloc[1, -1] == HIDDEN


def people(seed, n=70):
    random = np.random.default_rng(seed)
    stage = random.choice(["I", "II", "III", "IV", None], n, p=[0.45, 0.3, 0.15, 0.05, 0.05])
    frame = pd.DataFrame({"stage": stage, "arm": random.choice(["x", "y"], n), "t": 1.0})
    frame["early"] = frame["stage"].isin(["I", "II", "III"])
    frame["bmi"] = np.where(random.random(n) < 0.05, np.nan, random.normal(25, 3, n))
    return frame


@pytest.mark.parametrize("seed", range(5))
def test_table_one_gives_nothing_back(seed):
    lx = lexis.Lexis(people(seed).assign(d=True), exit={"s": "t"}, exit_state="d")
    safe, whole = (
        lexis.describe(lx, ["stage", "early"], by="arm", min_count=n) for n in (LEAST, None)
    )
    shown, truth = (table.iloc[:, :3].map(number).to_numpy(copy=True) for table in (safe, whole))
    cell = pd.DataFrame(np.arange(truth.size).reshape(truth.shape), whole.index)
    equations = [(row[1:], row[0]) for row in cell.to_numpy()]
    for _, own in cell.items():
        equations += [(own[name].to_numpy(), own.iloc[0]) for name in ("stage", "early")]
        equations.append((own["stage"][["I", "II", "III"]].to_numpy(), own["early"]["yes"]))
    # A percentage tells its denominator, and so the number missing.
    for j, (_, own) in enumerate(cell.items()):
        if "Missing" in own["stage"] and safe.loc["stage"].iloc[:, j].str.contains("%").any():
            assert np.isfinite(shown[0, j])
            shown.flat[own["stage"]["Missing"]] = truth.flat[own["stage"]["Missing"]]
    hidden = (safe.iloc[:, :3] == HIDDEN).any(axis=1)
    assert hidden.any()
    assert safe["smd"][hidden].isna().all()
    assert_unrecoverable(shown, truth, equations)


def test_a_mean_is_no_way_round():
    frame = people(0, 200).assign(d=True, code=1, flag=0.0, few=np.nan, w=30.0)
    frame.loc[:2, ["code", "flag", "few"]] = [[2, 1, 3.5], [2, 1, 7.1], [2, 1, 9.0]]
    lx = lexis.Lexis(frame, exit={"s": "t"}, exit_state="d")
    for weights in (None, "w"):
        names = ["code", "flag", "few"]
        safe = lexis.describe(lx, names, by="arm", sampling_weights=weights, min_count=LEAST)
        for row in (("code", "mean (SD)"), ("flag", "1"), ("few", "mean (SD)"), ("few", "Missing")):
            assert safe.loc[row, "All"] == HIDDEN
            assert np.isnan(safe.loc[row, "smd"])


def timed(seed, n=150):
    random = np.random.default_rng(seed)
    times = random.exponential([10, 30, 40], (n, 3))
    frame = pd.DataFrame({"t": times.min(axis=1), "g": np.arange(n) % 2})
    frame["exit"] = np.array(["Dead", "Ill", "Well"])[times.argmin(axis=1)]
    return frame, lexis.Lexis(frame, exit={"s": "t"}, exit_state="exit", entry_state="Well")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("estimator", "options", "kinds"),
    [
        (lexis.kaplan_meier, {}, [["Dead", "Ill"]]),
        (lexis.kaplan_meier, {"failure": True}, [["Dead", "Ill"]]),
        (lexis.nelson_aalen, {}, [["Dead"], ["Ill"]]),
        (lexis.aalen_johansen, {}, [["Dead"], ["Ill"]]),
    ],
)
def test_no_step_between_shown_rows_is_of_few_persons(seed, estimator, options, kinds):
    frame, lx = timed(seed, 300)
    curves = estimator(lx, by="g", times=[0, 0.2, 1, 1.3, 3, 3.1, 6, 7, 12], **options)
    safe = lexis.format_estimates(curves, min_count=LEAST)
    assert 0.2 < (safe["estimate"] == HIDDEN).mean() < 0.8
    for g, rows in safe.groupby("g"):
        own = frame[frame["g"] == g]
        times = np.unique([0, *rows["time"][rows["estimate"] != HIDDEN]])
        found = [np.histogram(own["t"][own["exit"].isin(kind)], times)[0] for kind in kinds]
        counted = rows[rows["at_risk"] != HIDDEN].drop_duplicates("time")
        at_risk = counted["at_risk"].map(number).to_numpy()
        found = np.concatenate([*found, at_risk, -np.diff(at_risk)])
        assert not ((found > 0) & (found < LEAST)).any()


def few_deaths(seed, n=600):
    rng = np.random.default_rng(seed)
    death, end = rng.exponential(n / 3, n), rng.uniform(0, 14, n)
    people = pd.DataFrame({"t": np.minimum(death, end), "clinic": rng.integers(0, 4, n)})
    people["land"] = seed % 2
    return lexis.Lexis(people, exit={"t": "t"}, exit_state=death < end, unit="years")


RATES = lexis.ReferenceRates(pd.DataFrame({"land": [0, 1], "rate": [0.015, 0.001]}))


@pytest.mark.filterwarnings("ignore::lexis.LexisWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        lambda lx, times: lexis.kaplan_meier(lx, times=times, cluster="clinic"),
        lambda lx, times: lexis.aalen_johansen(lx, times=times, cluster="clinic"),
        lambda lx, times: lexis.relative_survival(lx, RATES, times=times),
        lambda lx, times: lexis.relative_survival(lx, RATES, times=times, cluster="clinic"),
        lambda lx, times: lexis.crude_probabilities(lx, RATES, times=times),
    ],
)
def test_neither_clusters_nor_expected_deaths_pass_few_events_off_as_many(estimator):
    steps = []
    for lx in map(few_deaths, range(12)):
        table = lexis.format_estimates(estimator(lx, [1, 2, 4, 6]), min_count=LEAST)
        shown = np.unique(table["time"][table["estimate"] != HIDDEN])
        deaths = np.sort(lx["lex_dur"][lx["lex_next"] != lx["lex_state"]])
        steps += np.diff(np.searchsorted(deaths, shown, side="right"), prepend=0).tolist()
    assert steps and not any(0 < step < LEAST for step in steps)


def test_a_mean_count_near_one_is_not_taken_for_a_survival_near_one():
    people = pd.DataFrame({"t": np.full(200, 10.0)})
    visits = pd.DataFrame({"id": np.repeat(range(1, 101), 2), "t": np.linspace(1, 4, 200)})
    lx = lexis.Lexis(people, exit={"t": "t"}, exit_state=0)
    lx = lx.cut_events(visits[1:], id="id", time="t", state="Visit", recurrent=True)
    mean = lexis.mean_count(lx, to_state="Visit", times=5)
    assert mean["estimate"].item() == pytest.approx(0.995)
    assert lexis.format_estimates(mean, min_count=LEAST)["estimate"].item() != HIDDEN


def test_few_censored_are_not_told_by_the_numbers_at_risk():
    frame = pd.DataFrame({"t": np.arange(1.0, 101), "died": ~np.isin(np.arange(100), [30, 31])})
    lx = lexis.Lexis(frame, exit={"s": "t"}, exit_state="died")
    safe = lexis.format_estimates(lexis.kaplan_meier(lx, times=[20.5, 40.5]), min_count=LEAST)
    assert safe["at_risk"].tolist() == ["80", HIDDEN]
    assert HIDDEN not in safe["estimate"].tolist()


@pytest.mark.parametrize(("reference", "hidden"), [("a0", ["a1"]), ("a1", ["a0", "a2"])])
def test_a_contrast_goes_with_either_group(reference, hidden):
    lx = cohort([[60], [2], [50]], survivors=40)
    curves = lexis.kaplan_meier(lx, by="a", times=[6], reference=reference)
    safe = lexis.format_estimates(curves, min_count=LEAST).query("estimate == 'hidden'")
    assert safe.query("contrast == 'none'")["a"].tolist() == ["a1"]
    assert safe.query("contrast != 'none'")["a"].tolist() == 2 * hidden


def test_a_life_table_stops_at_its_first_small_count():
    lung = lexis.datasets.load("lung").eval("died = status == 2")
    table = lexis.life_table(lexis.Lexis(lung, exit={"t": "time"}, exit_state="died"), 300)
    assert table["censored"].tolist() == [36, 20, 4, 3]
    safe = lexis.format_estimates(table, min_count=LEAST).iloc[:, 2:] == HIDDEN
    assert safe.all(axis=1).tolist() == safe.any(axis=1).tolist() == [False, False, True, True]


def test_what_cannot_be_protected_is_refused():
    lx = timed(0)[1]
    table, curve = lexis.tabulate(lx, by="g", margins=True), lexis.kaplan_meier(lx)
    refused = {
        "needs the counts": lexis.cox(lx, "g").ratios(),
        "'share' would give": table.assign(share=table["events"] / 1.5),
        "whole table": table[1:],
        "times=": curve,
        "whole curve": pd.read_csv(io.StringIO(curve.to_csv(index=False))),
    }
    for message, frame in refused.items():
        with pytest.raises(lexis.LexisError, match=message):
            lexis.format_estimates(frame, min_count=LEAST)
    for wrong in (0, 2.5, True, "5"):
        with pytest.raises(lexis.LexisError, match="whole number from 1"):
            lexis.format_estimates(table, min_count=wrong)
    own = lexis.format_estimates(table.assign(ill=[2, 9, 11]), min_count=LEAST, counts="ill")
    assert own["ill"].tolist() == [HIDDEN, HIDDEN, "11"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
@pytest.mark.parametrize("wanted", [True, False])
def test_drop1_shows_progress(monkeypatch, model, wanted):
    fit = model(cohort([[9, 9], [9, 9]]), "a + x")
    monkeypatch.setattr(chunks, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    fit.drop1(progress=wanted)
    assert ("Dropping terms" in sys.stderr.getvalue()) == wanted


def test_a_curve_that_has_lost_its_marks_is_refused(lung):
    curve = lexis.kaplan_meier(
        lung.query("inst == inst"), by="sex", times=[200, 400], cluster="inst"
    )
    assert len(lexis.format_estimates(curve, min_count=5)) == 4
    names = pd.DataFrame({"sex": [1, 2], "who": ["men", "women"]})
    with pytest.raises(lexis.LexisError, match="as it comes"):
        lexis.format_estimates(names.merge(curve), min_count=5)
