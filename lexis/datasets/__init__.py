"""Example data: four published data sets, and a synthetic register with known rates.

`data/README.md` gives the sources of the published ones.
"""

from importlib.resources import files
from typing import get_args

import pandas as pd

from lexis.core.errors import unknown
from lexis.core.options import DataSet
from lexis.datasets.synthetic import register, register_rates

__all__ = ["load", "register", "register_rates"]

_NAMES = get_args(DataSet)


def load(name: DataSet) -> pd.DataFrame:
    """Load a bundled data set. All come from R's survival package (T. Therneau, LGPL).

    Parameters
    ----------
    name
        ``"lung"``: 228 patients of the North Central Cancer Treatment Group (Loprinzi et al.
        1994); `time` in days, `status` 2 for death, `sex` 2 for women.
        ``"mgus2"``: the Mayo Clinic's monoclonal gammopathy cohort (R. Kyle); times in months,
        `age` in years. ``"bladder1"``: the Veterans Administration's bladder cancer trial;
        `status` 1 for a recurrence, 2 and 3 for death. ``"us_mortality"``: United States death
        rates per year, by `age`, `sex` and `year`, 1940-2014.

    Examples
    --------
    >>> lexis.datasets.load("lung").shape
    (228, 10)
    """
    if name not in _NAMES:
        raise unknown("data set", name, _NAMES)
    with (files("lexis.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, na_values=["."])
