"""Cox's model, its risk sets, and the models for nested case-control and case-cohort samples."""
