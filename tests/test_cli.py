"""The command, as a user runs it."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lexis
from lexis.cli import main
from tests.files.cohort import clean_cohort
from tests.support import ROOT, follow, random_cohort

COHORT = "in.csv --exit t1 --entry t0 --status event --event 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random_cohort(1).to_csv("in.csv", index=False)

    def run(line=""):
        try:
            status = main(["reproduce-cox", *shlex.split(line)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def assert_cox(lx, formula):
    written = pd.read_csv("out.csv").query("model == 'Cox'")
    np.testing.assert_allclose(
        written.iloc[:, 2:], lexis.cox(lx, formula, ties="breslow").ratios(), rtol=1e-9
    )


def test_the_lung_example_prints_the_published_figures():
    command = [sys.executable, "-m", "lexis", "reproduce-cox"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"Alive +Dead +records.*\nAlive +63 +165", done.stdout)
    assert re.search(r"228 +165 +69593 +228", done.stdout)
    for model in ("Cox", "Poisson-factor"):
        assert re.search(rf"{model} +age +1.017158 +\S+ +0.9989388 +1.035710", done.stdout)
        assert re.search(
            rf"{model} +C\(sex\)\S+ +0.5989574 +\S+ +0.4313720 +0.8316487", done.stdout
        )
    assert re.search(r"spline +C\(sex\)\S+ +0.5998287 .*\n.*spline +age +1.016189", done.stdout)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"lexis {lexis.__version__}\n"


@pytest.mark.parametrize("at", ["", "exact", "start"])
def test_the_spline_of_a_file_is_exact_unless_asked(run, at):
    status, out, err = run(f"{COHORT} --formula x --csv out.csv {at and '--at ' + at}")
    assert (status, err) == (0, "")
    assert "Breslow's ties" in out and ("record's start" in out) == (at == "start")
    expected = lexis.reproduce_cox(follow(random_cohort(1)), "x", at=at or "exact")
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected["estimate"])


def test_the_figure_shows_the_curves_of_the_stated_person(run, monkeypatch, lung):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
    status, out, err = run("--plot lung.png")
    assert (status, err) == (0, "")
    assert "for age = 63, sex = 1" in out
    with open("lung.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"
    steps, smooth = figures[0].axes[1].lines
    assert (steps.get_drawstyle(), smooth.get_drawstyle()) == ("steps-post", "default")
    cox = lexis.cox(lung, "age + C(sex)", ties="breslow").survival(
        {"age": 63, "sex": 1}, smooth.get_xdata()
    )
    assert np.abs(smooth.get_ydata() - cox["estimate"]).max() < 0.05
    assert steps.get_ydata()[-1] == pytest.approx(cox["estimate"].iloc[-1])


def test_late_entry_knots_and_letter_case(run):
    status, out, _ = run(
        "in.csv --exit T1 --entry T0 --status Event --event 1.0 --knots 0,1,2.5 --csv out.csv "
        """--formula 'X + I(Z == 1) + C(Q("G"))'"""
    )
    assert status == 0
    assert "knots at 0, 1, 2.5\n" in out
    assert_cox(follow(random_cohort(1)), "x + I(z == 1) + C(g)")


def test_status_as_text(run):
    frame = random_cohort(1)
    words = np.where(frame["event"], np.where(frame["z"], "Dead", "dead"), frame["g"])
    frame.assign(event=words).to_csv("in.csv", index=False)
    status, out, err = run(COHORT[:-1] + "DEAD --formula x --csv out.csv --plot out.svg")
    assert status == 0
    assert "Event: event 'Dead', 'dead'; censored: 'a', 'b', 'c'" in out
    assert "probabilities if no censoring is a competing event" in out
    assert err == ""
    assert_cox(follow(frame), "x")


@pytest.mark.parametrize("typed", ["Dead.", "\uff24ead"])
def test_an_event_as_it_was_typed(run, typed):
    frame = random_cohort(1)
    words = np.where(frame["event"], np.where(frame["z"], "Dead", typed), "Alive")
    frame.assign(event=words).to_csv("in.csv", index=False)
    assert run(COHORT[:-1] + "dead --formula x --csv out.csv")[::2] == (0, "")
    assert_cox(follow(frame), "x")


def test_a_missing_time_is_told_by_its_flag(run):
    random_cohort(1).assign(t1=np.nan).to_csv("in.csv", index=False)
    assert run(f"{COHORT} --formula x")[2].startswith("lexis: error: --exit is missing")


@pytest.mark.parametrize("origin", ["entry", "birth"])
def test_dates(run, origin):
    frame = clean_cohort().assign(dead=lambda rows: rows["death"].notna())
    frame.to_csv("in.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    line = "in.csv --entry entry --exit exit --status dead --event true --formula bmi --csv out.csv"
    status, out, err = run(line + " --origin birth" * (origin == "birth"))
    assert (status, err) == (0, "")
    assert f"years since {origin}" in out
    times = {"entry": {"t": f"entry - {origin}"}, "exit": {"t": f"exit - {origin}"}}
    assert_cox(lexis.Lexis(frame, **times, exit_state="dead"), "bmi")


def test_labels_stay_text(run):
    frame = random_cohort(1).rename(columns={"x": "=1+1"})
    frame["g"] = frame["g"].map({"a": "$x^$", "b": "x;=2+2", "c": "x\x1b[2J"})
    frame.to_csv("in.csv", index=False)
    status, out, _ = run(f"""{COHORT} --formula 'Q("=1+1") + g' --csv out.csv --plot out.png""")
    assert status == 0
    assert "\x1b" not in out
    with open("out.csv") as file:
        assert '"g[T.x;=2+2]"' in file.read()
    assert not pd.read_csv("out.csv")["term"].str.match("[=+@-]").any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("on.csv", "Did you mean 'in.csv'"),
        ("in.csv --exit t1", "needs --status, --event, --formula too"),
        ("--exit t1", "Give its name"),
        ("--knots 1,a", "numbers such as"),
        ("--knots 5", "two or more different times.*leave out --knots"),
        ("--knots 0,5,5", "two or more different times"),
        ("--knots 0,nan", "two or more different times"),
        ("--plot figure.doc", "must end in"),
        ("--csv nowhere/out.csv", "no such folder"),
        (f"{COHORT} --formula x --status evnt", "Did you mean 'event'"),
        (f"{COHORT} --formula x --event 7", "no status '7'.*'0', '1'"),
        (f"{COHORT} --formula xx", "Did you mean 'x'"),
        (f"{COHORT} --formula 'x +'", "formula"),
        (f"{COHORT} --formula 'x + T1'", "known only when follow-up ends"),
        (f"{COHORT} --formula x --exit t0 --entry t1", "exit is before entry in"),
        (f"{COHORT} --formula x --exit t0 --entry t1 --origin t1", "Check column 't1', 't0', or"),
        (f"{COHORT} --formula x --min-duration -1", "--min-duration .*positive"),
        (f"{COHORT} --formula x --exit g", "'g' should hold"),
        (f"{COHORT} --formula x --csv ./in.csv", "would overwrite"),
        (f"{COHORT} --formula x --csv a.png --plot a.png", "would overwrite"),
        (f"{COHORT} --formula x --max-gb 1e-9", "--max-gb 1"),
    ],
)
def test_errors_take_one_line(run, line, message):
    status, out, err = run(line)
    assert status != 0
    assert out == ""
    assert re.fullmatch(f"lexis: error: .*{message}.*\n", err)
    assert "Unexpected" not in err
    assert len(pd.read_csv("in.csv")) == 150


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        ("01/02/2024", "--dayfirst"),
        ("1.234", "--decimal '.'"),
        ("31-Jan-50", "--text note"),
        ("31-Jan-50", r"--last-year note=\d+"),
    ],
)
def test_the_flag_that_a_message_names_works(run, cells, advice):
    frame = random_cohort(1).assign(t0=0, t1=lambda rows: (10 * rows["t1"]).round().astype(int))
    frame.drop(columns="x").assign(note=cells).to_csv("in.csv", sep=";", index=False)
    status, _, err = run(f"{COHORT} --formula z")
    assert status == 1
    assert run(f"{COHORT} --formula z {re.search(advice, err)[0]}")[0] == 0


def test_warnings_take_one_line(run):
    frame = random_cohort(1)
    frame.loc[0, "x"] = np.nan
    frame.to_csv("in.csv", index=False)
    status, _, err = run(f"{COHORT} --formula x")
    assert status == 0
    assert re.fullmatch(r"lexis: warning: .*\(id 1\).*\n", err)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("codes", [(0, 1, 2), ("I live", "Død", "Udvandret")])
def test_a_users_file_with_deaths_on_the_day_of_entry(run, dated, codes):
    rng = np.random.default_rng(3)
    days, ending, x = rng.integers(1, 900, 80), rng.integers(0, 3, 80), rng.normal(size=80).round(2)
    days[:6], ending[:6] = 0, [1, 1, 1, 1, 0, 2]
    entry = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(0, 3000, 80), "D")
    times = (
        {"entry": entry, "exit": entry + pd.to_timedelta(days, "D")} if dated else {"exit": days}
    )
    frame = pd.DataFrame({**times, "status": np.take(codes, ending), "x": x}).sample(
        frac=1, random_state=1
    )
    danish = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "cp1252"}
    frame.to_csv("in.csv", index=False, **danish)
    line = f"in.csv --exit exit --status status --event {codes[1]} --formula x --csv out.csv"
    line += " --entry entry" * dated
    status, out, err = run(f"{line} --plot out.png")
    assert (status, err) == (0, "")
    assert re.search(rf"At risk +{(ending != 1).sum()} +{(ending == 1).sum()} +80 ", out)
    # Breslow's partial likelihood, in which those who leave at entry are in the first risk set.
    beta = np.log(pd.read_csv("out.csv")["estimate"][0])
    weights = (days >= days[ending == 1, None]) * np.exp(beta * x)
    assert (x[ending == 1] - weights @ x / weights.sum(axis=1)).sum() == pytest.approx(0, abs=1e-6)
    status, out, err = run(f"{line} --min-duration 0")
    assert (status, err) == (0, "")
    assert "Left out: no follow-up: exit equals entry (6 rows, 4 events)" in out


def test_a_placeholder_exit_is_reported_in_the_commands_terms(run):
    frame = clean_cohort().assign(dead=lambda rows: rows["death"].notna())
    frame["exit"] = frame["exit"].astype(str).where(frame["dead"], "9999-12-31")
    frame.to_csv("in.csv", index=False)
    line = "in.csv --entry entry --exit exit --status dead --event true --formula bmi"
    status, _, err = run(line)
    assert status == 1
    assert re.search("9999-12-31.*'exit'.*the last day of the study in its place.$", err)
    frame.assign(
        exit=frame["entry"],
        birth=frame["birth"].replace(frame["birth"][0], pd.Timestamp("2052-07-31")),
    ).to_csv("in.csv", index=False)
    assert re.search(r"before birth.*Correct [^=]*'birth'.$", run(f"{line} --origin birth")[2])


def test_knots_in_another_unit(run):
    assert "knots at 100, 500 lie outside" in run(f"{COHORT} --formula x --knots 0,100,500,999")[2]


def test_a_formula_may_start_with_a_tilde(run):
    assert run(f"{COHORT} --formula '~ x' --csv out.csv")[::2] == (0, "")
    assert_cox(follow(random_cohort(1)), "x")


def test_only_deaths_are_called_dead(run):
    assert "Dead" not in run("--event 1")[1]


def test_dates_that_a_spreadsheet_left_as_numbers(run):
    frame = clean_cohort().assign(dead=lambda rows: rows["death"].notna())
    serial = {n: (frame[n] - pd.Timestamp("1899-12-30")).dt.days for n in ("entry", "exit")}
    frame.assign(**serial).to_csv("in.csv", index=False)
    line = "in.csv --entry entry --exit exit --status dead --event true --formula bmi --csv out.csv"
    status, out, err = run(line)
    assert (status, out) == (1, "")
    assert run(f"{line} {re.search('--numbers entry', err)[0]}")[::2] == (0, "")
    assert_cox(
        lexis.Lexis(frame, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead"), "bmi"
    )
    advice = re.search("--dates entry=excel --dates exit=excel", err)[0]
    assert run(f"{line} {advice}")[::2] == (0, "")
    assert_cox(lexis.Lexis(frame, exit={"t": "exit - entry"}, exit_state="dead"), "bmi")


def test_stray_text_is_reported_by_the_files_row(run):
    frame = random_cohort(1).astype({"x": object})
    frame.loc[4, "x"] = "about 3"
    frame.to_csv("in.csv", index=False)
    err = run(f"{COHORT} --formula x")[2]
    assert "'about 3' in 1 row (5)." in err
    assert "lx.data" not in err


def test_a_status_in_which_zero_is_the_event(run, lung):
    rows = lexis.datasets.load("lung")
    rows.assign(CNSR=2 - rows.pop("status")).to_csv("adtte.csv", index=False)
    line = "adtte.csv --exit time --status CNSR --event 0 --formula 'C(sex)' --csv out.csv"
    status, out, err = run(line)
    assert (status, err) == (0, "")
    assert "Event: CNSR 0; censored: 1" in out
    assert_cox(lung, "C(sex)")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_dates_written_as_numbers_are_never_subtracted(run, kind):
    frame = pd.DataFrame({"a": [19990115, 19990700, 20001231], "b": [20000115, 20010600, 20010101]})
    getattr(frame.assign(dead=[1, 0, 1], x=[1, 2, 0]), f"to_{kind}")(f"a.{kind}", index=False)
    status, out, err = run(f"a.{kind} --entry a --exit b --status dead --event 1 --formula x")
    assert (status, out) == (1, "")
    assert re.search("error: .*column '[ab]'.*('2001-06-00'|--dates COL=%Y%m%d)", err)


def test_the_survival_axis_follows_the_curves(run, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    frame = random_cohort(1)
    pd.concat([frame, *[frame.assign(event=0)] * 20]).astype({"event": int}).to_csv("in.csv")
    assert run(f"{COHORT} --formula x --plot out.png")[0] == 0
    assert figures[0].axes[1].get_ylim()[0] > 0.5
