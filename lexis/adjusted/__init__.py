"""Adjusted absolute risks: a model's predictions, averaged over a cohort."""

from lexis.adjusted.api import g_formula

__all__ = ["g_formula"]
