# The public names. Type checkers read this file, and `__init__.py` loads them from it on first use.

from . import datasets, plot
from .adjusted import g_formula
from .core.chunks import set_threads
from .core.dates import to_dates, to_years
from .core.errors import LexisError, LexisWarning
from .core.grid import grid
from .core.limits import TestResult
from .core.text import format_estimates
from .files import load, read_epi, read_table
from .followup.lexis import Lexis
from .followup.partitioned import Partitioned
from .formula import band, bs, fp, ns
from .marginal import (
    AalenFit,
    FineGrayFit,
    GhoshLinFit,
    PseudoFit,
    aalen_additive,
    fine_gray,
    ghosh_lin,
    pseudo_regression,
    pseudo_residuals,
    pseudo_values,
)
from .models.comparison import compare
from .models.cox import ConditionalFit, CoxFit, case_cohort, clogit, cox, risk_sets
from .models.poisson import PoissonFit, poisson
from .models.reproduce import reproduce_cox
from .multistate import MultiState, occupancy
from .multistate.expected import expected_survival
from .multistate.years_lost import years_lost
from .nonparametric import (
    aalen_johansen,
    ghosh_lin_test,
    gray_test,
    kaplan_meier,
    length_of_stay,
    life_table,
    logrank,
    mean_count,
    nelson_aalen,
    quantiles,
)
from .rates.reference.table import ReferenceRates
from .rates.relative.survival import relative_survival
from .rates.tables import rate_ratios, smr, standardize, tabulate
from .trends import AgePeriodCohortFit, age_period_cohort, population_time

__version__: str
__all__ = [
    "AalenFit",
    "AgePeriodCohortFit",
    "ConditionalFit",
    "CoxFit",
    "FineGrayFit",
    "GhoshLinFit",
    "Lexis",
    "LexisError",
    "LexisWarning",
    "MultiState",
    "Partitioned",
    "PoissonFit",
    "PseudoFit",
    "ReferenceRates",
    "TestResult",
    "aalen_additive",
    "aalen_johansen",
    "age_period_cohort",
    "band",
    "bs",
    "case_cohort",
    "clogit",
    "compare",
    "cox",
    "datasets",
    "expected_survival",
    "fine_gray",
    "format_estimates",
    "fp",
    "g_formula",
    "ghosh_lin",
    "ghosh_lin_test",
    "gray_test",
    "grid",
    "kaplan_meier",
    "length_of_stay",
    "life_table",
    "load",
    "logrank",
    "mean_count",
    "nelson_aalen",
    "ns",
    "occupancy",
    "plot",
    "poisson",
    "population_time",
    "pseudo_regression",
    "pseudo_residuals",
    "pseudo_values",
    "quantiles",
    "rate_ratios",
    "read_epi",
    "read_table",
    "relative_survival",
    "reproduce_cox",
    "risk_sets",
    "set_threads",
    "smr",
    "standardize",
    "tabulate",
    "to_dates",
    "to_years",
    "years_lost",
]
