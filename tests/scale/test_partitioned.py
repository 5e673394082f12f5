"""A partitioned cohort gives the results of the same cohort in memory."""

import pickle
import threading
import time
import warnings

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError, LexisWarning
from lexis.followup.lexis import follow_up_of
from lexis.followup.partitions import cohort_of

FORMULA = (
    "ns(age, df=3) + band(period) + bs(tfi, df=2, degree=1) + lex_state + region + center(bmi)"
)
SPLIT = {"age": 0.25, "period": 10}


def make_build():
    def build(rows):  # a closure, which travels to workers by value
        lx = lexis.Lexis.from_dates(
            rows, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, id="id"
        )
        return lx.cut("illness", "Ill", scale="period", new_scale="tfi")

    return build


build = make_build()


@pytest.fixture(scope="module")
def people():
    """Sorted so that partitions differ in their regions, and the first has no death or illness."""
    people = lexis.datasets.register(1200, seed=3)
    people = people.assign(
        region=people.region.astype(str), quiet=people.death.isna() & people.illness.isna()
    )
    return people.sort_values(["quiet", "region"], ascending=False, ignore_index=True)


@pytest.fixture(scope="module")
def folder(people, tmp_path_factory):
    folder = tmp_path_factory.mktemp("register")
    for k, (first, stop) in enumerate([(0, 100), (100, 100), (100, 900), (900, 1200)]):
        people[first:stop].to_parquet(folder / f"part.{k}.parquet", index=False)
    return folder


@pytest.fixture(scope="module")
def partitioned(folder):
    return lexis.Partitioned(dd.read_parquet(folder), build)


def assert_same_fit(fit, expected):
    assert_frame_equal(fit.ratios(), expected.ratios(), rtol=1e-7)
    assert fit.llf == pytest.approx(expected.llf, rel=1e-9)
    assert fit.summary().split("Log-lik")[0] == expected.summary().split("Log-lik")[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"split": SPLIT}),
        ("ns(age, df=2) + ns(tfi, df=2) + sex", {"from_state": "Ill", "cluster": "lex_id"}),
        ("band(followup):sex + bmi", {"split": {"followup": "all"}}),
        ("lex_to + age", {"from_state": "Alive", "to_state": ["Ill", "Dead"], "cluster": "sbp"}),
    ],
)
def test_poisson(people, partitioned, formula, options):
    fit = pickle.loads(pickle.dumps(lexis.poisson(partitioned, formula, **options)))
    assert_same_fit(fit, lexis.poisson(build(people), formula, **options))


@pytest.mark.parametrize(
    "formula", ["te(age, bmi, k=3) + sex + re(region)", "age + re(id // 9, 'gamma')"]
)
def test_penalised_terms(people, partitioned, formula):
    fit, expected = (lexis.poisson(data, formula) for data in (partitioned, build(people)))
    new = {"age": [50, 80], "sex": "male", "bmi": 25}
    assert_frame_equal(fit.rate(new), expected.rate(new), rtol=1e-4)


def test_a_fit_to_partitions_knows_what_changes(folder):
    def with_history(rows):
        lx = build(rows)
        return lx.assign(ill=lx["lex_state"] == "Ill")

    fit = lexis.poisson(lexis.Partitioned(dd.read_parquet(folder), with_history), "ill")
    with pytest.raises(lexis.LexisError, match="'ill' changes during follow-up"):
        lexis.MultiState({("Well", "Ill"): 0.1, ("Well", "Dead"): fit}, absorbing="Ill").occupancy(
            {"ill": False}, 1
        )


def test_a_fit_to_partitions_knows_of_recurrence_and_of_derived_columns(folder):
    def with_square(rows):
        return build(rows).assign(bmi2=lambda d: d["bmi"] ** 2)

    fit = lexis.poisson(lexis.Partitioned(dd.read_parquet(folder), with_square), "bmi + bmi2")
    with pytest.raises(LexisError, match="'bmi2' is a function of 'bmi'"):
        fit.effect("bmi")
    assert 0 < fit.survival({"bmi": 25, "bmi2": 625}, 1)["estimate"].item() < 1

    def recurring(rows):
        times = {"entry": {"t": "start"}, "exit": {"t": "stop"}}
        return lexis.Lexis(rows, **times, exit_state="again", recurrent=[True], id="id")

    rows = lexis.datasets.load("bladder1").query("stop > start").eval("again = status == 1")
    parts = dd.from_pandas(rows.set_index("id", drop=False).rename_axis(None), npartitions=2)
    with pytest.raises(LexisError, match=r"at risk again after the event \(\d+ persons"):
        lexis.poisson(lexis.Partitioned(parts, recurring), "1").survival({}, 10)


def test_tables(people, partitioned):
    lx = build(people)
    assert partitioned.states == lx.states and partitioned.absorbing == lx.absorbing
    assert_frame_equal(partitioned.summary("sex"), lx.summary("sex"))
    options = {"by": ["region", "lex_state"], "split": {"age": 10}}
    assert_frame_equal(
        lexis.tabulate(partitioned, **options), lexis.tabulate(lx, **options), check_dtype=False
    )
    rates = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    assert_frame_equal(lexis.smr(partitioned, rates, by="sex"), lexis.smr(lx, rates, by="sex"))


def test_what_is_left_out_is_counted_over_all_partitions(people):
    holed = people.assign(
        exit=people.exit.mask(people.index % 400 == 1, people.entry - pd.Timedelta(days=1)),
        death=pd.NaT,
    )
    with pytest.warns(LexisWarning) as caught:
        cohort = lexis.Partitioned(dd.from_pandas(holed, npartitions=3), build)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "Likewise in 2 other partitions" in messages
    assert cohort.left_out.to_numpy().tolist() == [["no follow-up: exit before entry", 3, 0]]
    assert cohort.excluded["id"].tolist() == people.id[1::400].tolist()

    holed = people.assign(bmi=people.bmi.mask(people.index % 100 == 0))
    with pytest.warns(LexisWarning, match="12 persons"):
        lexis.poisson(lexis.Partitioned(dd.from_pandas(holed, npartitions=3), build), "bmi")


def test_a_person_in_two_partitions(people, monkeypatch):
    monkeypatch.setattr("lexis.followup.partitions._IDS_COMPARED_AT_ONCE", 500)
    twice = pd.concat([people, people[:1]], ignore_index=True)
    with pytest.raises(LexisError, match=f"more than one partition .id {people.id[0]}"):
        lexis.Partitioned(dd.from_pandas(twice, npartitions=2), build)


def test_builds_that_cannot_be_trusted(people, partitioned):
    frame = dd.from_pandas(people, npartitions=2)
    with pytest.raises(LexisError, match="other breaks on 'age'"):
        lexis.Partitioned(frame, lambda rows: build(rows).split(age="all"))
    with pytest.raises(LexisError, match="In partition .: There is no column 'birth'"):
        lexis.Partitioned(frame.drop(columns="birth"), build)
    with pytest.raises(LexisError, match="must return a Lexis"):
        lexis.Partitioned(frame, lambda rows: rows)
    sizes = iter(range(300, 400))
    with pytest.raises(LexisError, match="not what it was"):
        lexis.tabulate(lexis.Partitioned(frame, lambda rows: build(rows[: next(sizes)])))
    with pytest.raises(LexisError, match="needs follow-up in memory"):
        lexis.cox(partitioned, "sex", scale="age")
    with pytest.raises(LexisError, match="needs a Dask DataFrame"):
        lexis.Partitioned(people, build)


def test_a_cluster_that_loses_a_worker_in_mid_fit(people, folder, tmp_path):
    local_build, log = make_build(), tmp_path / "calls"

    def logged_build(rows):
        from distributed import get_worker

        with open(log, "a") as file:
            print(get_worker().address, file=file)
        return local_build(rows)

    def calls():
        return log.read_text().split()

    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # of a port in use
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            processes=True,
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        cohort = lexis.Partitioned(dd.read_parquet(folder), logged_build)
        before, stopped_at = len(calls()), []
        victim = next(iter(cluster.workers.values()))
        address = victim.worker_address

        def stop_a_worker():
            deadline = time.monotonic() + 60
            while calls()[before:].count(address) < 4 and time.monotonic() < deadline:
                time.sleep(0.005)
            victim.process.process._process.kill()
            stopped_at.append(len(calls()))

        stopper = threading.Thread(target=stop_a_worker)
        stopper.start()
        fit = lexis.poisson(cohort, FORMULA, split=SPLIT)
        stopper.join()
        assert before < stopped_at[0] < len(calls()) - 3
        assert address not in client.nthreads()
    assert_same_fit(fit, lexis.poisson(build(people), FORMULA, split=SPLIT))


def test_a_column_of_text_here_and_numbers_there(people):
    def mixed(rows):
        return build(rows.astype({"treated": str}) if 0 in rows.index else rows)

    with pytest.warns(LexisWarning, match="'treated' holds numbers in partition 1"):
        cohort = lexis.Partitioned(dd.from_pandas(people, npartitions=2), mixed)
    with pytest.raises(LexisError, match="'treated' holds text in some partitions"):
        lexis.poisson(cohort, "C(treated)")


def by_id(rows):
    return lexis.Lexis(rows, exit={"t": "time"}, exit_state="dead", id="id")


def from_parts(*parts, build=by_id):
    """A cohort with a partition for each `{column: values}`, as if read from a file each."""
    frames = [pd.DataFrame({"time": 1.0, "dead": 1, **part}) for part in parts]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda k: frames[k], range(len(frames)), enforce_metadata=False)
        return lexis.Partitioned(frame, build)


def test_an_id_is_one_person_whatever_its_type():
    with pytest.raises(
        LexisError, match="ids holds numbers in partition 0 and text in partition 1"
    ):
        from_parts({"id": [1, 5]}, {"id": ["5", "007"]})
    for ids in ([5.0, 7.0], pd.Categorical([5, 7]), pd.array([5, 7], dtype=object)):
        with pytest.raises(LexisError, match=r"more than one partition \(id 5"):
            from_parts({"id": [1, 5]}, {"id": ids})


def test_a_code_that_is_a_number_in_one_partition_and_text_in_another():
    with pytest.warns(LexisWarning, match="'icd' holds numbers in partition 0 and text in"):
        from_parts({"id": [1], "icd": [250]}, {"id": [2, 3], "icd": ["250", "V58"]})
    cohort = from_parts({"id": [1], "icd": [float("nan")]}, {"id": [2], "icd": ["V58"]})
    assert lexis.tabulate(cohort)["events"].sum() == 2


def test_files_that_give_an_id_as_a_number_and_as_text(tmp_path):
    for name, ids in {"a": ["1", "5"], "b": ["5", "007"]}.items():
        pd.DataFrame({"id": ids, "time": 1, "dead": 1}).to_csv(tmp_path / name, index=False)
    files = sorted(tmp_path.iterdir())
    with pytest.raises(LexisError, match=r"ids holds numbers .* text=\['id'\]"):
        lexis.Partitioned(dd.from_map(lexis.read_table, files), by_id)
    with pytest.raises(LexisError, match=r"more than one partition \(id '5'"):
        lexis.Partitioned(dd.from_map(lexis.read_table, files, text=["id"]), by_id)


def test_partitions_must_share_a_unit():
    with pytest.raises(
        LexisError, match="partition 0 .unit None. and of partition 1 .unit 'years'."
    ):
        from_parts({"id": [0]}, {"id": [1], "time": pd.Timedelta(days=30)})


def test_partitions_know_of_their_times_what_the_whole_does():
    def from_dates(rows):
        return lexis.Lexis.from_dates(
            rows, birth="born", entry="seen", exit="left", end="end", events={}
        )

    def by_age(rows):
        return lexis.Lexis(rows, entry={"age": "at"}, duration="time", exit_state="dead")

    day = pd.Timestamp
    both = {"born": [day("1950-01-01")], "seen": day("2000-01-01"), "time": 1.0, "dead": 1}
    parts = [
        {**both, "left": day("2003-01-01"), "end": day("2005-01-01"), "at": 20},
        {**both, "left": day("2003-01-01 10:00"), "end": day("2009-01-01"), "at": 70},
    ]
    for build in (from_dates, by_age):
        whole = follow_up_of(build(pd.concat(map(pd.DataFrame, parts)))).layout
        merged = cohort_of(from_parts(*parts, build=build)).layout
        for field in ("unit", "dated", "timed", "kinds", "date_shift", "limits", "counts"):
            assert getattr(merged, field) == getattr(whole, field), field


def test_offsets_and_sampling_weights(people, partitioned):
    formula = "region + offset(0.08 * age) + offset(log(bmi))"
    fits = [lexis.poisson(d, formula, sampling_weights=5) for d in (partitioned, build(people))]
    assert_same_fit(*fits)
    assert "sandwich, by lex_id" in fits[0].summary()
