"""Trends on the Lexis diagram: age-period-cohort models, and person-time from population counts."""

from lexis.trends.api import age_period_cohort
from lexis.trends.counts import population_time
from lexis.trends.fit import AgePeriodCohortFit

__all__ = ["AgePeriodCohortFit", "age_period_cohort", "population_time"]
