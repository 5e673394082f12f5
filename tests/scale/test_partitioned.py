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
from lexis.followup.lexis import follow_up_of, wrap
from lexis.followup.partitioned import cohort_of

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
        exit=people.exit.mask(people.index % 400 == 1, people.entry), death=pd.NaT
    )
    with pytest.warns(LexisWarning) as caught:
        cohort = lexis.Partitioned(dd.from_pandas(holed, npartitions=3), build)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "Likewise in 2 other partitions" in messages and "3 rows left out" in messages
    assert cohort.excluded["id"].tolist() == people.id[1::400].tolist()

    holed = people.assign(bmi=people.bmi.mask(people.index % 100 == 0))
    with pytest.warns(LexisWarning, match="12 persons"):
        lexis.poisson(lexis.Partitioned(dd.from_pandas(holed, npartitions=3), build), "bmi")


def test_a_person_in_two_partitions(people, monkeypatch):
    monkeypatch.setattr("lexis.followup.partition_survey._IDS_COMPARED_AT_ONCE", 500)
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

    with pytest.raises(LexisError, match="'treated' holds text in some partitions"):
        lexis.poisson(lexis.Partitioned(dd.from_pandas(people, npartitions=2), mixed), "C(treated)")


def from_parts(*parts, change=lambda lx: lx):
    """A cohort with a partition for each `{column: values}`, as if read from a file each."""
    frames = [pd.DataFrame({"time": 1.0, "dead": 1, **part}) for part in parts]

    def build(rows):
        return change(lexis.Lexis(rows, exit={"t": "time"}, exit_state="dead", id="id"))

    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(frames.__getitem__, range(len(frames)), enforce_metadata=False)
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


def test_partitions_share_a_unit_and_are_dated_only_if_all_are():
    def with_layouts(**layouts):
        def change(lx):
            follow_up = follow_up_of(lx)
            own = {field: values[follow_up.ids[0]] for field, values in layouts.items()}
            return wrap(follow_up.with_frame(follow_up.frame, **own))

        return cohort_of(from_parts({"id": [0]}, {"id": [1]}, change=change)).layout

    with pytest.raises(LexisError, match="partition 0 the unit 'days', and partition 1 'years'"):
        with_layouts(unit=["days", "years"])
    assert with_layouts(dated=[frozenset("t"), frozenset()]).dated == set()
    assert with_layouts(dated=[frozenset("t")] * 2).dated == {"t"}
