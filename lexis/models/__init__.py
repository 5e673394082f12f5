"""The regression models, and the fits that they return."""
