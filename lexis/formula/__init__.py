"""Model formulas and the time bases. The only package that knows patsy."""
