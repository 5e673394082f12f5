"""Penalised fits: the choice of smoothness, and random effects."""
