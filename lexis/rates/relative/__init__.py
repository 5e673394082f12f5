"""Survival relative to a population's."""
