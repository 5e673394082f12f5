"""A cohort or a model against its population: relative and expected survival, and years lost."""

from lexis.population.expected import expected_survival
from lexis.population.lost import years_lost
from lexis.population.relative import relative_survival

__all__ = ["expected_survival", "relative_survival", "years_lost"]
