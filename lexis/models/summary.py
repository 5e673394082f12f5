"""A fit as text."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import listing
from lexis.core.estimates import exp_limits, plain_limits, two_sided_pvalues
from lexis.core.text import even_decimals, pvalues_as_text
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.design import Block, Design
from lexis.formula.effects import Outline
from lexis.models.parameters import Parameters
from lexis.models.profile_limits import Limits, with_limits
from lexis.models.terms import coefficients_at

_MOST_SHOWN = 40  # log rates of a baseline
_RATIO, _PRODUCT, _PLAIN, _LEVEL = range(4)

Profiled = Callable[[Floats, Sequence[int]], Mapping[int, Limits]]


class Summary(str):
    """Text that shows as written at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        """The plain string, as in statsmodels."""
        return str(self)


def summary_of(title: str, facts: Mapping[str, str | None], *tables: str) -> Summary:
    """A title, the facts that are not empty, and tables."""
    facts = {name: fact for name, fact in facts.items() if fact}
    width = max(map(len, facts)) + 2
    heading = [title, *(f"{name + ':':{width}}{fact}" for name, fact in facts.items())]
    return Summary("\n\n".join(["\n".join(heading), *tables]))


def likelihood_facts(design: Design, parameters: Parameters) -> dict[str, str]:
    """The lines of a summary on the likelihood, and on any penalty or frailty in it."""
    facts, aic = {}, f"AIC {parameters.aic:,.2f}"
    if design.is_penalised:
        aic += f", approximate, on {parameters.df:,.1f} effective degrees of freedom"
    if shifted := [name for name, f in design.factors.items() if f.smooth and f.smooth.shift]:
        facts["Adapted"] = f"the penalty rises along {', '.join(shifted)}"
    if random := [name for name, factor in design.factors.items() if factor.random]:
        facts["Frailty"] = f"ratios and coefficients are conditional on {', '.join(random)}"
    if (marginal := getattr(parameters.frailty, "marginal", None)) is not None:
        facts["Frailty"] += f"; the marginal log-likelihood is {marginal:,.4f}"
    elif random:
        facts["Frailty"] += "; fitted by Laplace's approximation"
    return facts | {"Log-likelihood": f"{parameters.solution.loglik:,.4f} ({aic})"}


def table_of_tests(table: pd.DataFrame) -> str:
    """A frame with a ``pvalue`` among its columns, as text."""
    columns = {}
    for name, values in table.items():
        if name == "pvalue":
            columns["p"] = pvalues_as_text(values)
        elif values.dtype.kind == "f":
            texts = (
                even_decimals(values, 2, 3) if name == "variance" else values.map("{:.2f}".format)
            )
            columns[str(name)] = ["" if text == "nan" else text for text in texts]
        else:
            columns[str(name)] = list(values)
    return pd.DataFrame(columns, index=list(table.index)).to_string()


def coefficient_tables(
    design: Design,
    parameters: Parameters,
    names: tuple[str, str | None],
    is_ratio: bool,
    level: float,
    pooled: pd.DataFrame | None = None,
    profiled: Profiled = lambda *_: {},
) -> list[str]:
    """The coefficients in the formula's order, under a heading for each thing that they can be.

    `names` are those of an effect and of the exponential of an intercept, if that has one.
    `pooled` coefficients stand in for those of `parameters`. `profiled` gives any limits that are
    not Wald's, for some estimates and their positions.
    """
    start, size = parameters.baseline_size, len(design.coefficient_names)
    columns = coefficients_at(design, parameters, list(range(start, start + size)))
    baseline = coefficients_at(design, parameters, list(range(start * (start <= _MOST_SHOWN))))
    if pooled is not None:
        columns, baseline = pooled.iloc[start:], pooled.iloc[: len(baseline)]
    effect, rate = names
    outline, hidden = Outline(design), set(design.penalised_columns)
    kinds: dict[int, list[int]] = {kind: [] for kind in (_RATIO, _PRODUCT, _PLAIN, _LEVEL)}
    for term in design.terms_as_written:
        for block in (block for block in design.blocks if block.term == term):
            kind = _LEVEL if rate and outline.may_be_level(term) else _kind(block, outline.curves)
            kinds[kind] += [j for j in block.columns if j not in hidden]
    ratios, products, plain, levels = (columns.iloc[at] for at in kinds.values())
    levels = pd.concat([baseline, levels])

    shown = pd.concat([ratios, products, levels])
    positions = [start + j for kind in (_RATIO, _PRODUCT) for j in kinds[kind]]
    positions += [*range(len(baseline)), *(start + j for j in kinds[_LEVEL])]
    found = profiled(shown["estimate"].to_numpy(), positions)
    limits = {shown.index[k]: found[k] for k in sorted(found)}

    tables = []
    if len(ratios):
        tables.append(coefficient_table(ratios, level, effect, is_ratio, profiled=limits))
    if len(products):
        name = "ratio of ratios" if is_ratio else "change in the difference"
        tables.append(
            "Interactions:\n" + coefficient_table(products, level, name, is_ratio, True, limits)
        )
    if len(plain):
        title = "Coefficients of curves and contrasts, which are best read by .effect():"
        if not is_ratio:
            title = "Coefficients of curves and contrasts:"
        tables.append(f"{title}\n{coefficient_table(plain, level)}")
    if len(levels):
        title = "Baseline, where all other columns are 0:"
        tables.append(f"{title}\n{coefficient_table(levels, level, rate, is_ratio, False, limits)}")
    if limits:
        tables.append(f"Confidence limits from the profile likelihood: {listing(limits, 8)}.")
    if start > _MOST_SHOWN:
        tables.append(f"The {start:,} log rates of the baseline are in .params.")
    if pooled is None and isinstance(parameters.solution, PenalisedSolution):
        terms = parameters.solution.table().filter(regex="^(?!smoothing)").dropna(axis=1, how="all")
        tables.append(f"Penalised terms, with approximate tests:\n{table_of_tests(terms)}")
    return tables


def _kind(block: Block, curves: set[str]) -> int:
    """What the exponentials of a block's coefficients are."""
    if curves.intersection(block.term) or not block.has_dummy_coding:
        return _PLAIN
    if block.spans_constant:
        return _LEVEL
    return _RATIO if block.differences == 1 else _PRODUCT


def coefficient_table(
    table: pd.DataFrame,
    level: float,
    name: str | None = None,
    is_ratio: bool = True,
    has_tests: bool = True,
    profiled: Mapping[str, Limits] | None = None,
) -> str:
    """Coefficients and standard errors; with a `name`, also that measure and its interval."""
    estimate, se, df = table.to_numpy().T
    columns = {"coef": even_decimals(estimate, 2, 4, by=se), "se": even_decimals(se, 2, 4)}
    if name is not None:
        limits = (exp_limits if is_ratio else plain_limits)(estimate, se, level, df)
        own = {
            k: profiled[row] for k, row in enumerate(table.index) if profiled and row in profiled
        }
        limits = with_limits(limits, own, is_ratio)
        sizes = np.fmin(10 * limits["se"], limits["estimate"]) if is_ratio else se
        if own and is_ratio:  # a ratio of 0 is as precise as its upper limit
            sizes = np.where(sizes == 0, limits["upper"], sizes)
        shown = {
            key: even_decimals(limits[key], 3 if is_ratio else 2, 3 if is_ratio else 4, by=sizes)
            for key in ("estimate", "lower", "upper")
        }
        columns = columns | {name: shown["estimate"]}
        if not is_ratio:
            columns = {name: columns["coef"], "se": columns["se"]}
        columns |= {f"{side} {100 * level:g}%": shown[side] for side in ("lower", "upper")}
    if np.isfinite(df).any():
        known = np.where(np.isfinite(se), df, np.nan)
        columns["df"] = [">9999" if 9999 < value < np.inf else f"{value:.1f}" for value in known]
    if has_tests:
        columns["p"] = pvalues_as_text(two_sided_pvalues(estimate, se, df))
    return pd.DataFrame(columns, index=table.index).to_string()
