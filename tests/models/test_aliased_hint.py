"""The warning of an aliased column speaks of powers only if it is one."""

import pytest

import lexis
from tests.support import follow, random_cohort


@pytest.mark.parametrize("model", [lexis.cox, lexis.poisson])
@pytest.mark.parametrize(
    "formula, is_power",
    [
        ("x + I(2 * x)", False),
        ("x + I(x**2) + I(2 * x)", False),
        ("year + I(year**2) + I(year**3) + I(year**4)", True),
        ("year + I(year * year) + I(year * year * year)", True),
    ],
)
def test_centring_is_advised_for_powers_only(model, formula, is_power):
    people = random_cohort(3, n=200)
    with pytest.warns(lexis.LexisWarning, match="aliased") as told:
        model(follow(people.assign(year=2000 + people["x"])), formula)
    assert ("centred" in str(told[0].message)) == is_power
