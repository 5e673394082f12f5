"""Step curves and tests that assume no model."""
