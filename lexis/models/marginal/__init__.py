"""Regression for risks and mean counts, and Aalen's additive model."""
