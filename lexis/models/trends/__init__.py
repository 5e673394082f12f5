"""Age-period-cohort models, and person-time from population counts."""
