"""Every frame that a public function returns can be written to Parquet, and read again."""

import inspect
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import lexis

pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore::lexis.LexisWarning")

TIMES, ON = np.array([2, 5]), {"scale": "followup"}
MAN = {"age": np.int64(60), "period": 2000, "sex": "male", "bmi": 25, "g": np.int64(1)}


class States(NamedTuple):
    well: object
    ill: object
    dead: object


def follow_up(states):
    people = lexis.datasets.register(400, seed=1)
    lx = lexis.Lexis.from_dates(
        people.assign(g=people["id"] % 3, heavy=people["bmi"] > 26, day=pd.Timestamp(0)),
        **{role: role for role in ("birth", "entry", "exit", "id")},
        events={states.dead: "death"},
        entry_state=states.well,
    )
    return lx.cut("illness", states.ill, scale="period")


def us_rates():
    return lexis.ReferenceRates(
        lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    )


def descriptions(lx, states):
    """Each is a function or method, then its arguments, of which a last dict holds the options."""
    deaths, us, keys = {"to_state": states.dead}, us_rates(), ["g", "heavy", "day", "sex"]
    grouped, table = {"by": keys[:3], **ON}, lexis.tabulate(lx, by="g", split={"age": [0, 60]})
    yield lx.summary, {"by": "g"}
    yield lx.summary, {}
    yield lx.stack, {}
    yield lx.flow, {}
    yield lx.flow, {"min_count": 5}
    yield lexis.tabulate, lx, {"by": keys, "split": {"age": 20}, "margins": True}
    yield lexis.smr, lx, us, {"by": keys, "split": {"age": 20}, "margins": True, **deaths}
    yield lexis.standardize, table, {0: 1, 60: 1}, {"over": "age", "by": "g"}
    yield lexis.rate_ratios, table, "g", {"reference": np.int64(1)}
    yield lexis.format_estimates, table, {}
    yield lexis.format_estimates, table, {"min_count": 5}
    yield lexis.describe, lx, ["age", "heavy", "lex_state"], {"by": "g", "min_count": 5}
    yield lexis.pool, [table, table.assign(se=2 * table["se"])], {"link": "log"}
    yield lexis.relative_survival, lx, us, {"times": TIMES, "by": "g", **ON}
    yield lexis.crude_probabilities, lx, us, {"times": TIMES, "by": "g", **ON}
    yield lexis.expected_survival, us, MAN, TIMES, {}
    for estimator in (lexis.kaplan_meier, lexis.quantiles):
        yield estimator, lx, grouped | deaths
    for estimator in (lexis.nelson_aalen, lexis.aalen_johansen):
        yield estimator, lx, grouped
    yield lexis.life_table, lx, 5, grouped | deaths
    yield lexis.length_of_stay, lx, TIMES, {"by": "g", **ON}
    yield lexis.mean_count, lx, {"to_state": states.ill, **grouped}
    yield lexis.occupancy, lx, [0], {}
    yield lexis.pseudo_values, lx, TIMES, {"state": states.dead, **ON}
    yield lexis.risk_sets, lx, ON | deaths
    weighted = lexis.inverse_probability_weights(lx, lexis.poisson(lx, "sex", to_state=states.ill))
    yield lexis.weight_summary, weighted, grouped
    yield lexis.grid, {"age": TIMES, "sex": ["male", "female"]}
    counts = lexis.grid(age=[0, 1, 2], year=[2000, 2001]).assign(n=100)
    yield lexis.population_time, counts, {"age": "age", "period": "year", "count": "n"}


def models(lx, states):
    deaths, ill, formula = {"to_state": states.dead}, {"to_state": states.ill}, "bmi + C(g)"
    poisson, cox = (
        f(lx, formula, **deaths, **on) for f, on in [(lexis.poisson, {}), (lexis.cox, ON)]
    )
    fine_gray, counts = (f(lx, formula, **ill, **ON) for f in (lexis.fine_gray, lexis.ghosh_lin))
    pseudo = lexis.pseudo_regression(lx, formula, TIMES, state=states.dead, link="log", **ON)
    matched = lexis.clogit(lexis.risk_sets(lx, **ON, **deaths), formula, case="case", strata="set")
    for fit in (poisson, cox, fine_gray, counts, pseudo, matched):
        for method in (fit.conf_int, fit.cov_params, fit.drop1, fit.ratios, fit.table):
            yield method, {}
        yield fit.effect, "bmi", [20, 30], np.int64(25), {}
        yield fit.effect, "bmi", [20, 30], np.float32(25), {}
        yield fit.effect, "g", {"reference": np.int64(1)}
        yield fit.ratio, MAN, MAN | {"g": 2}, {}
        yield fit.contrast, np.eye(len(fit.params)), {}
    yield lexis.poisson(lx, "C(g)", link="identity", **deaths).differences, {}
    for method in (cox.baseline, cox.check_ph, cox.concordance, cox.tests, matched.tests):
        yield method, {}
    for fit in (poisson, cox):
        for method in (fit.survival, fit.cumulative):
            yield method, MAN, TIMES, {}
    yield poisson.rate, MAN, {}
    yield poisson.difference, MAN, MAN | {"g": 2}, {}
    yield fine_gray.cumulative_incidence, MAN, TIMES, {}
    yield counts.mean_count, MAN, TIMES, {}
    yield pseudo.predict, MAN, {}
    yield lexis.compare, *(lexis.poisson(lx, f, **deaths) for f in ("1", "bmi")), poisson, {}
    yield lexis.reproduce_cox, lx, formula, ON | deaths
    yield lexis.pseudo_residuals, cox, lx, TIMES, {}
    for fit in (poisson, cox):
        yield lexis.g_formula, fit, lx, {"g": np.arange(2)}, TIMES, {}
    additive = lexis.aalen_additive(lx, formula, **ON, **deaths)
    for method in (additive.cumulative_effects, additive.tests):
        yield method, {}

    onset = lexis.poisson(lx, "age", from_state=states.well, **ill)
    model = lexis.MultiState([poisson, onset])
    for method in (model.occupancy, model.length_of_stay):
        yield method, MAN, TIMES, {}
    yield model.occupancy, MAN, TIMES, {"states": {"Alive": [states.well, states.ill]}}
    yield model.contrast, MAN, MAN | {"g": 2}, TIMES, {}
    yield lexis.g_formula, model, lx.data.head(5), {"g": [0, 1]}, TIMES, {}
    yield lexis.years_lost, model, us_rates(), MAN, {"until": {"age": 70}}


def smooths_and_trends(lx):
    fit = lexis.poisson(
        lexis.tabulate(lx, by=["g", "sex"], split={"age": 20, "period": 5, "followup": 5}),
        "te(age, period, k=3) + s(followup, k=3) + re(g) + re(sex)",
        events="events",
        exposure="person_time",
    )
    trends = lexis.age_period_cohort(lexis.tabulate(lx, split={"age": 5, "period": 2}))
    for method in (fit.smooths, fit.random_effects, trends.effects, trends.drift, trends.models):
        yield method, {}


def assert_survives(frame):
    frame.to_parquet(file := io.BytesIO())
    back = pd.read_parquet(file)
    assert back.shape == frame.shape
    np.testing.assert_array_equal(back.select_dtypes(float), frame.select_dtypes(float))


def frame_makers():
    """The names of all the public functions and methods that say they return a frame."""
    public = [getattr(lexis, name) for name in lexis.__all__]
    members = [m for kind in filter(inspect.isclass, public) for _, m in inspect.getmembers(kind)]
    return {
        function.__name__
        for function in filter(inspect.isfunction, public + members)
        if function.__annotations__.get("return") in (pd.DataFrame, "pd.DataFrame")
    }


# States head the columns of a summary, and Parquet makes text of such headings.
@pytest.mark.filterwarnings("ignore:The DataFrame has column names of mixed type")
@pytest.mark.parametrize("states", [States("Well", "Ill", "Dead"), States(0, 1, 2)])
def test_every_frame_is_written(states):
    lx = follow_up(states)
    for frame in (lx.data, lx.excluded, lx.left_out, us_rates().table):
        assert_survives(frame)
    tried = {"read_table"}
    calls = [*descriptions(lx, states), *models(lx, states), *smooths_and_trends(lx)]
    for function, *arguments, options in calls:
        tried.add(function.__name__)
        assert_survives(function(*arguments, **options))
    assert not {name for name in frame_makers() - tried if not name.startswith("_")}
