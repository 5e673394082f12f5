"""Habits from R and pandas in a formula give the right value, or our spelling."""

import re

import numpy as np
import pytest

import lexis
from tests.support import small

MASK = 4


@pytest.fixture(scope="module")
def lx():
    rng, n = np.random.default_rng(1), 200
    rows = np.column_stack([np.zeros(n), rng.exponential(size=n), rng.random(n) < 0.8])
    return small(
        rows,
        age=rng.integers(30, 80, n),
        days=rng.integers(10_000, 30_000, n),
        x=rng.normal(size=n),
        a=rng.random(n) < 0.5,
        b=rng.random(n) < 0.5,
        u=rng.integers(0, 2, n),
        v=rng.integers(0, 2, n),
        g=rng.choice(["p", "q", "r"], n),
    )


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("age + I(age^2)", "I(age**2)"),
        ("age + age^2", "I(age**2)"),
        ("I(x^2)", "I(age**2)"),
        ("I(u^2)", "I(age**2)"),
        ("I(age / (10^3))", "I(age**2)"),
        ("ns(age^2, df=2)", "I(age**2)"),
        ("ns(days, knots=[10^4, 20000, 25000])", "I(age**2)"),
        ("age + age**2", "I(age**2)"),
        ("log(age)**2", "I(log(age)**2)"),
        ("(age + x)^2", "(a + b)**2"),
        ("(age - 60)**2", "inside I()"),
        ("2*x", "inside I()"),
        ("x/10", "inside I()"),
        ("-x", "inside I()"),
        ("I(a + b)", "1 * a + 1 * b"),
        ("I((age > 50) + (x > 0) + u)", "1 * a + 1 * b"),
        ("I(-a * x)", "-1 * x"),
        ("I(~age)", "x == 0"),
        ("I(a & age)", "(a > 0) & (b > 0)"),
        ("I(age | days)", "(a > 0) & (b > 0)"),
        ("I(age > 50 & u == 1)", "(a < x) & (x < b)"),
        ("I(a and b)", "(a < x) & (x < b)"),
        ("I(not a)", "~ for 'not'"),
        ("I(40 < age < 60)", "(a < x) & (x < b)"),
        ("I(age in [40, 50])", "isin"),
        ("min(age, 60)", "np.minimum"),
        ("I(!a)", "I(~x)"),
        ("I(a && b)", "write & and |"),
        ("I(age %in% c(40, 50))", "isin"),
        ("I(age %% 10)", "write % and //"),
        ("I(a == TRUE)", "Use True"),
        ("factor(u)", "C(x)"),
        ("as.factor(u)", "C(x)"),
        ("relevel(g, 'q')", "Treatment"),
        ("C(g, 'q')", "Treatment"),
        ("C(g, ref='q')", "Treatment"),
        ("I(age - mean(age))", "center(x)"),
        ("I(age == 40 | 50)", "(a > 0) & (b > 0)"),
        ("ns(age, knots=[50], Boundary.knots=[30, 80])", "outer two"),
        ("poly(age, 2)", "x + I(x**2)"),
        ("x + offset(log(lex_dur))", "count twice"),
        ("x + strata(g)", "strata="),
        ("x + (1|u)", "re(u)"),
        ("Surv(days, u) ~ x", "to_state= chooses the event"),
        ("Surv(days, u)", "right-hand side only"),
        ("x + cluster(u)", "cluster= in the call"),
        ("tt(x)", "x:log(t)"),
        ("pspline(age)", "s(x)"),
        ("frailty.gamma(u)", "re(group, dist='gamma')"),
        ("splines::ns(age, df=3)", "Leave out R's package::"),
        ("data$age", "name alone"),
        ("`age`", "Q('a name')"),
        ("age + .", "list the terms"),
        ("C(g, contr.sum)", "C(x, Sum)"),
        ("lex.Cst", "Use lex_state"),
        ("x + offset(log(lex.dur))", "no offset for the person-time"),
        ("I(a == F)", "Use False"),
        ("as.logical(u)", "I(x != 0)"),
        ("floor(age / 10)", "np.floor"),
        ("ns(age, knots=40:60)", "range(1, 6)"),
        ("ns(age, knots=c(40, 50, 60))", "a list"),
        ("log(age, 10)", "log10"),
        ("np.maximum(age, u, x)", "too many arguments"),
    ],
)
def test_refused_with_our_spelling(lx, formula, spelling):
    with pytest.raises(lexis.LexisError, match=re.escape(spelling)):
        lexis.cox(lx, formula)


@pytest.mark.parametrize("fit", [lexis.cox, lexis.poisson])
@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("x/age", "I(x / age)"),
        ("(x + u)/age", "for the quotient"),
        ("x + re(u/v)", "re(outer) + re(inner)"),
        ("x + re(u*v)", "re(outer) + re(inner)"),
        ("age - x", "I(a - b)"),
        ("x + (age - x)", "I(a - b)"),
        ("age + age*age", "I(age**2)"),
        ("age + age:age", "I(age**2)"),
        ("(age)**2", "I(age**2)"),
        ("I(u == v & a)", "(age > 50) & smoker"),
        ("I(u & v == 0)", "(age > 50) & smoker"),
        ("I(age > 50 & a)", "(age > 50) & smoker"),
        ("I(u == 0 | v)", "(age > 50) & smoker"),
        ("I(a & age > 50)", "(age > 50) & smoker"),
        ("I(a | b & u == 1)", "(age > 50) & smoker"),
        ("I(a | g == 'p')", "(age > 50) & smoker"),
        ("I(a & b == 1)", "(age > 50) & smoker"),
    ],
)
def test_a_formula_with_two_readings_is_refused(lx, fit, formula, spelling):
    with pytest.raises(lexis.LexisError, match=re.escape(spelling)):
        fit(lx, formula)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(days**5 / 1e22)", lambda d: d.days.astype(float) ** 5 / 1e22),
        ("I(np.power(days, 5) / 1e22)", lambda d: d.days.astype(float) ** 5 / 1e22),
        ("I(days*days*days*days*days / 1e22)", lambda d: d.days.astype(float) ** 5 / 1e22),
        ("I(age**-1)", lambda d: 1 / d.age),
        ("I(~u)", lambda d: d.u == 0),
        ("I(~u & ~v)", lambda d: (d.u == 0) & (d.v == 0)),
        ("I(~u & v)", lambda d: d.u < d.v),
        ("I(u | v)", lambda d: d.u + d.v > 0),
        ("I(a ^ b)", lambda d: d.a != d.b),
        ("I(u ^ v)", lambda d: d.u != d.v),
        ("I(a - b)", lambda d: d.a.astype(int) - d.b.astype(int)),
        ("I(1 * a + 1 * b)", lambda d: d.a.astype(int) + d.b.astype(int)),
        ("I(a + b > 0)", lambda d: d.a | d.b),
        ("I(a + b + u >= 2)", lambda d: d.a.astype(int) + d.b.astype(int) + d.u >= 2),
        ("I((g == 'p') + (g == 'q'))", lambda d: d.g != "r"),
        ("I((age > 50) & a)", lambda d: np.where(d.a, d.age > 50, 0)),
        ("I(age & MASK == 0)", lambda d: d.age // 4 % 2 == 0),
        ("I((age & 4) | (age & 8) > 0)", lambda d: d.age % 16 >= 4),
        ("I(-a & b)", lambda d: d.a < d.b),
        ("I(np.power(age, 2, dtype=float))", lambda d: d.age**2),
        ("I((u & v) == 0)", lambda d: d.u * d.v == 0),
        ("I(age & 4 > 0)", lambda d: d.age // 4 % 2),
        ("I((age & 4) | (age & 8))", lambda d: d.age % 16 - d.age % 4),
    ],
)
def test_right_and_quiet(lx, term, meant):
    expected = lexis.cox(lx.assign(z=meant(lx.data).astype(float)), "z").params
    np.testing.assert_allclose(lexis.cox(lx, term).params, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "spelled_out"),
    [
        ("(age + x)**2", "age + x + age:x"),
        ("g/a", "g + g:a"),
        ("g/x", "g + g:x"),
        ("age*x - x:age", "age + x"),
        ("age + x - x", "age"),
        ("age - 1", "age"),
    ],
)
def test_operators_between_terms_stay_quiet(lx, formula, spelled_out):
    assert lexis.cox(lx, formula).params.equals(lexis.cox(lx, spelled_out).params)


def test_a_users_own_function_may_have_a_name_of_rs(lx):
    def factor(x):
        return 2 * x

    np.testing.assert_allclose(2 * lexis.cox(lx, "factor(x)").params, lexis.cox(lx, "x").params)
