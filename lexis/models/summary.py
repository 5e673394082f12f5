"""A fit as text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from lexis.core.limits import (
    exp_limits,
)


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


def table_of_smooths(table: pd.DataFrame) -> str:
    """The penalised terms, as text."""
    shown = table.drop(columns="smoothing").dropna(axis=1, how="all").rename_axis(None)
    text = shown.rename(columns={"pvalue": "p"}).to_string(float_format="{:.4g}".format, na_rep="")
    return f"\nPenalised terms, with approximate tests:\n{text}"


def coefficient_table(table: pd.DataFrame, ratio_name: str, level: float) -> str:
    """Estimates with their ratios, limits and tests, as text."""
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    ratios = exp_limits(estimate, se, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = 2 * scipy.special.ndtr(-np.abs(estimate / se))
    columns = {
        "coef": estimate,
        "se": se,
        ratio_name: ratios["estimate"],
        f"lower {100 * level:g}%": ratios["lower"],
        f"upper {100 * level:g}%": ratios["upper"],
        "p": [f"{p:.3g}" for p in pvalues],
    }
    return pd.DataFrame(columns, index=table.index).to_string(float_format="{:.5g}".format)
