"""Poisson models for rates, fitted by a sum over chunks of records."""
