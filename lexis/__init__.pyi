# The public names. Type checkers read this file, and `__init__.py` loads them from it on first use.

from . import datasets, plot
from .core.chunks import set_threads
from .core.errors import LexisError, LexisWarning
from .core.estimates import TestResult
from .core.text import format_estimates
from .core.times import to_dates, to_years
from .designs.clones import clone_censor_weight
from .designs.matching import matched_cohort
from .designs.sequential import sequential_trials
from .designs.spread import weight_summary
from .designs.weights import inverse_probability_weights
from .files.epi import read_epi
from .files.store import load
from .files.table import read_table
from .followup.describe import describe
from .followup.lexis import Lexis
from .followup.partitions import Partitioned
from .formula.terms import band, bs, fp, ns
from .models.comparison import compare
from .models.cox.case_cohort import case_cohort
from .models.cox.conditional import ConditionalFit, clogit
from .models.cox.fit import CoxFit
from .models.cox.model import cox
from .models.cox.sampling import risk_sets
from .models.marginal.aalen import AalenFit, aalen_additive
from .models.marginal.proportional import fine_gray, ghosh_lin
from .models.marginal.proportional_fit import FineGrayFit, GhoshLinFit
from .models.marginal.pseudo import pseudo_values
from .models.marginal.pseudo_regression import PseudoFit, pseudo_regression
from .models.marginal.residuals import pseudo_residuals
from .models.poisson.api import poisson
from .models.poisson.fit import PoissonFit
from .models.pooled import PooledFit, pool
from .models.reproduce import reproduce_cox
from .models.trends.api import age_period_cohort
from .models.trends.fit import AgePeriodCohortFit
from .models.trends.population_time import population_time
from .models.visits.api import interval_censored
from .models.visits.fit import IntervalCensoredFit, VisitRateFit
from .nonparametric.actuarial import life_table
from .nonparametric.comparisons import ghosh_lin_test, gray_test, logrank
from .nonparametric.cumulative import mean_count, nelson_aalen
from .nonparametric.occupancy import aalen_johansen, length_of_stay
from .nonparametric.survival import kaplan_meier, quantiles
from .predict.g_formula import g_formula
from .predict.multistate.model import MultiState
from .predict.multistate.shares import occupancy
from .predict.profiles import grid
from .predict.years_lost import expected_survival, years_lost
from .rates.crude import crude_probabilities
from .rates.ratios import rate_ratios
from .rates.reference import ReferenceRates
from .rates.relative_survival import relative_survival
from .rates.smr import smr
from .rates.standardize import standardize
from .rates.tabulate import tabulate

__version__: str
__all__ = [
    "AalenFit",
    "AgePeriodCohortFit",
    "ConditionalFit",
    "CoxFit",
    "FineGrayFit",
    "GhoshLinFit",
    "IntervalCensoredFit",
    "Lexis",
    "LexisError",
    "LexisWarning",
    "MultiState",
    "Partitioned",
    "PoissonFit",
    "PooledFit",
    "PseudoFit",
    "ReferenceRates",
    "TestResult",
    "VisitRateFit",
    "aalen_additive",
    "aalen_johansen",
    "age_period_cohort",
    "band",
    "bs",
    "case_cohort",
    "clogit",
    "clone_censor_weight",
    "compare",
    "cox",
    "crude_probabilities",
    "datasets",
    "describe",
    "expected_survival",
    "fine_gray",
    "format_estimates",
    "fp",
    "g_formula",
    "ghosh_lin",
    "ghosh_lin_test",
    "gray_test",
    "grid",
    "interval_censored",
    "inverse_probability_weights",
    "kaplan_meier",
    "length_of_stay",
    "life_table",
    "load",
    "logrank",
    "matched_cohort",
    "mean_count",
    "nelson_aalen",
    "ns",
    "occupancy",
    "plot",
    "poisson",
    "pool",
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
    "sequential_trials",
    "set_threads",
    "smr",
    "standardize",
    "tabulate",
    "to_dates",
    "to_years",
    "weight_summary",
    "years_lost",
]
