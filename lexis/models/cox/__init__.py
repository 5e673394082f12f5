"""Cox's model, its risk sets, and the models for nested case-control and case-cohort samples."""

from lexis.models.cox.conditional import ConditionalFit, clogit
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.lin_ying import case_cohort
from lexis.models.cox.model import cox
from lexis.models.cox.sampling import risk_sets

__all__ = ["ConditionalFit", "CoxFit", "case_cohort", "clogit", "cox", "risk_sets"]
