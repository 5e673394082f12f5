import numpy as np
import pandas as pd
import pytest

import lexis


def test_full_errors_allow_for_the_sampling_of_frailties():
    rng, unit = np.random.default_rng(1), np.arange(600) // 15
    x = rng.integers(0, 2, 600)
    time = rng.exponential(5 / rng.gamma(0.5, 2, 40)[unit] * np.exp(-0.5 * x))
    people = pd.DataFrame({"unit": unit, "x": x, "end": time.clip(0, 5), "dead": 1 * (time < 5)})
    lx = lexis.Lexis(people, exit={"t": "end"}, exit_state="dead")
    fits = lexis.cox(lx, "x + re(unit, dist='gamma')"), lexis.cox(lx, "x", cluster="unit")
    frail, clustered = (lexis.g_formula(fit, lx, {"x": [0, 1]}, 3)["se"][0] for fit in fits)
    assert frail == pytest.approx(clustered, rel=0.1)


def test_a_count_of_events_is_no_exposure():
    spells = lexis.datasets.load("bladder1").query("stop > start")
    lx = lexis.Lexis(
        spells.assign(to=spells["status"].clip(0, 2), k=spells["enum"] - 1),
        entry={"t": "start"},
        exit={"t": "stop"},
        exit_state="to",
        recurrent=[1],
        id="id",
    )
    model = lexis.MultiState(
        [lexis.poisson(lx, "k", to_state=to) for to in (1, 2)], counts={"k": 1}
    )
    with pytest.raises(lexis.LexisError, match="follows the history"):
        lexis.g_formula(model, lx, {"k": [0, 1]}, 12)
